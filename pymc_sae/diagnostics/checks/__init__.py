"""Checks of a fit: of its model, its units and its sampler."""
