"""Predicting with the sample's own errors, in place of the family's."""
