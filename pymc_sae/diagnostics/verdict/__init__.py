"""Whether a table of estimates is fit to publish."""
