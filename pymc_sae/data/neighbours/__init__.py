"""Which areas are neighbours, from their outlines or from a list of pairs."""
