"""Files and tables in, one validated value out."""
