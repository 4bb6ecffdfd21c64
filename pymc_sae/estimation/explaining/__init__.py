"""What an estimate owes to the covariates, and what to its own sample."""
