"""Posterior draws of targets, from a census or from area means."""
