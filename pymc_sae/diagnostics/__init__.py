"""Convergence, agreement with Gibbs, outliers, LOO and model checks."""
