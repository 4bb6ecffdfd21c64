"""Making estimates agree with given figures."""
