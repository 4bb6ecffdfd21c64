"""How a table of direct estimates is read, and when its standard errors look wrong."""

# With fewer estimates, nothing can be learned about how areas differ.
FEWEST_ESTIMATES = 3

# What statistical offices print in place of a number that they lack or withhold, in upper case and
# without brackets. A cell of nothing but punctuation, such as ".." or "*", counts too.
SUPPRESSION_WORDS = (
    *("C", "D", "F", "N", "S", "U", "W", "X", "Z"),
    *("NA", "N.A.", "N/A", "NP", "N.P.", "NR", "ND", "N.D.", "DSU"),
    *("SUPPRESSED", "CONFIDENTIAL", "UNRELIABLE", "WITHHELD", "NOT AVAILABLE", "NO DATA"),
)

# Recognising rates and percentages

# Estimates that nowhere amount to this many sampled units are too small to be shares of them. With
# no sample sizes, each is taken to have the second number of units.
FEWEST_UNITS_IN_A_SHARE = 0.01
LARGEST_LIKELY_SAMPLE = 10_000

# A share of 100. Estimates that come this near it without passing it are probably held below it.
NEAR_HUNDRED = 80.0
# A design effect under this is rare, so smaller errors than that are not a percentage's.
LEAST_PERCENTAGE_DESIGN_EFFECT = 0.7
# With fewer standard errors, their pattern says nothing.
FEWEST_ERRORS_FOR_A_PATTERN = 5

# Standard errors that look wrong. These are judgments, and change only what is said.

# Real surveys' design effects lie well within these.
LEAST_PLAUSIBLE_DESIGN_EFFECT = 0.1
MOST_PLAUSIBLE_DESIGN_EFFECT = 30.0
# Estimates differ by at least their sampling errors, so a typical error cannot be so many times
# their SD.
MOST_ERROR_OVER_SPREAD = 2.5
# Errors under this share of the estimates' SD leave a model nothing to improve. They are suspect if
# their square roots lie between the next two shares, as ordinary standard errors do.
LEAST_ERROR_OVER_SPREAD = 0.08
ORDINARY_ERRORS_OVER_SPREAD = (0.2, 1.2)
# A standard error falls as n to the power -0.5, and a variance as n to the power -1. The slope must
# be below the first of these, and so many of its standard errors below -0.5.
VARIANCE_LIKE_SLOPE = -0.8
VARIANCE_LIKE_SLOPE_ERRORS = 4.0

# A row whose size is within this share of the sum of all other rows' is their total. It allows for
# rounding in a published table.
TOTAL_OF_OTHERS_TOLERANCE = 0.005
# Among fewer rows, one area may well be as large as the others together.
FEWEST_ROWS_FOR_A_TOTAL = 4
# Estimates whose logs follow the sizes' logs so closely, with a slope within this of 1, are totals.
TOTALS_LIKE_CORRELATION = 0.9
TOTALS_LIKE_SLOPE_DISTANCE = 0.25
