"""Outlines of areas, for maps and for finding neighbours."""
