"""Sampling many effects whose priors tie them together, at a cost in proportion to their number."""
