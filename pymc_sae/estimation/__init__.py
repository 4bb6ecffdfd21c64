"""Draws in, targets out."""
