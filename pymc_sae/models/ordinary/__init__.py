"""The base path: any model as an ordinary PyMC graph, with no compiled code of its own."""
