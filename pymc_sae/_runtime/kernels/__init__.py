"""Arithmetic for compiled loops."""
