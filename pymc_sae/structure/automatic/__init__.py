"""Choosing a model from the data, and saying why."""
