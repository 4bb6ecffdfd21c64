"""What the response's values are, which of them are mistakes, and their scale."""
