"""The sample, its design and the population, joined into one validated value."""
