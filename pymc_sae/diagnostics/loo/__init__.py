"""Leave-one-out cross-validation, and ranking models by it."""
