"""A table of direct estimates, one row an area."""
