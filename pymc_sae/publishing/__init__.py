"""A release: what every output file starts from."""
