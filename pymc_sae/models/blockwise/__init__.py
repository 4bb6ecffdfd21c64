"""The whitened form of any model with terms. Its compiled code does not depend on the terms."""
