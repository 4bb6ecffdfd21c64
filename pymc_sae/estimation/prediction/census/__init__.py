"""Simulating every unit of a census."""
