"""Agreement with Gibbs, outliers, LOO and model checks."""
