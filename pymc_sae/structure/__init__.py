"""A model as a value: a transform, terms that build blocks, and a family. No PyMC."""
