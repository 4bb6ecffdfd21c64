"""Machinery with no statistics in it: compiling, caching, progress, workers and text."""
