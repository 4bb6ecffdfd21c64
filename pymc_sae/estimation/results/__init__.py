"""The table of estimates, and what it records about itself."""
