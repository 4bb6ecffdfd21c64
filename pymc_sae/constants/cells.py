"""The constants of predicting a census of cells, when the response is continuous."""

# So many of a cell's units are simulated, and their departures from the expected value are scaled
# up to the cell's size. Any number gives a sum its mean and variance. A judgment: more would bring
# its skewness closer in cells of a few dozen units, but they take half of the time.
SIMULATED_UNITS = 8

# A family's far tails are simulated, and not integrated: the exponential of a long-tailed error has
# a mean that comes from values which no population holds. The tails start where a cell expects at
# most this many units in them, so over SIMULATED_UNITS - 1 fall there once in 10 million draws.
MOST_EXPECTED_TAIL_UNITS = 0.5

# The errors are cut into strata, each of which gets three nodes. Judgments, which trade time
# against the error where a poverty line puts a kink. A family's edges are these normal scores, on
# either side of the median.
FAMILY_STRATUM_SCORES = (0, 0.25, 0.5, 0.75, 1, 1.25, 1.5, 1.875, 2.25, 2.75, 3.5, 4.5, 5.75)
# The sample's strata have this chance each, or the second where heaps put steps in a prediction.
SAMPLE_STRATUM_CHANCE = 1 / 16
HEAPED_STRATUM_CHANCE = 1 / 32
# They are also cut at these chances from either end, where outliers lie.
SAMPLE_TAIL_EDGES = (1 / 1024, 1 / 256, 1 / 128, 1 / 64, 1 / 32)
# Gauss-Legendre nodes that give the moments of a family's stratum. A judgment: a mixture's
# quantiles bend sharply where its wide component takes over.
STRATUM_MOMENT_NODES = 32

# A family's quantiles are interpolated at this step in their normal scores, up to a score that one
# unit in 1e15 passes. They are found from its distribution function at so many errors, in geometric
# progression over this range of its first SD. That is exact for normal errors, and t quantiles are
# within a thousandth of their size.
QUANTILE_SCORE_STEP = 1 / 64
LARGEST_QUANTILE_SCORE = 8.0
INVERTED_ERRORS = 1000
INVERTED_RANGE_IN_SDS = (1e-4, 1e9)

# The chance of being under a line is an integral over the error and an unnamed cluster's effect.
# The wider of the two is integrated exactly. The effect counts as that if its SD is over this share
# of the errors' interquartile range, which is about the gap between two of the errors' nodes.
WIDE_EFFECT_QUARTILE_SHARE = 0.2
# Gauss-Hermite nodes for a narrower effect, which then hardly bends the errors' distribution.
NARROW_EFFECT_NODES = 5
# The strata's nodes include an effect, unless its SD is over this share of the interquartile range:
# three nodes are then too few for a kink. Most of its variance then gets nodes of its own.
# Judgments: up to twice the errors' SD, a poverty gap is then within 0.01 of a unit's SD.
DOMINANT_EFFECT_QUARTILE_SHARE = 0.7
DOMINANT_EFFECT_VARIANCE_SHARE = 0.8
DOMINANT_EFFECT_NODES = 7
# Nodes for an effect on the log odds of a hurdle. Up to an SD of 3, the chance is within 0.001.
LOG_ODDS_EFFECT_NODES = 21
