"""The constants that move published numbers, each with its reason or its source.

"Tuned" marks one that was chosen on the populations that docs/evidence.md scores. A constant that
only sets speed, memory or the look of a page stays beside its code, and a family's priors are in
the family's file.
"""
