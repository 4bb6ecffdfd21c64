"""The survey's table and its design."""
