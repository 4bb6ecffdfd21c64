"""A model as a value: a transform, terms that build blocks, and an error law. No PyMC."""
