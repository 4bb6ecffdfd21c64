"""What can be estimated, and the arithmetic of each target."""
