"""Readers for each file format. They deliver cells; ``data.columns`` gives them types."""
