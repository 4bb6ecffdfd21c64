"""NUTS on the PyMC models, through nutpie."""
