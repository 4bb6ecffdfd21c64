"""A fit's parameters and draws, for people and for ArviZ."""
