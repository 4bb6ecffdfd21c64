"""The census, or the table of area means."""
