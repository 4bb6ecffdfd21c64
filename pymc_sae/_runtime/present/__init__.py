"""Showing things to people: words, displays, figures and progress."""
