"""The limits by which replicate weights are checked and read."""

# Columns that cannot be replicates of the survey weight

# A replicate's total estimates the same population as the weight's. A judgment: one that keeps only
# the smaller of two clusters stays within this factor, and a flag or an income does not.
LARGEST_REPLICATE_TOTAL_RATIO = 10
# The mean of all the totals is much closer. A judgment: this allows for a few bootstrap replicates
# of a few clusters, and refuses weights with implied decimals or in other units.
LARGEST_MEAN_TOTAL_RATIO = 2
# Over its replicates, a unit's multipliers average 1 and its full weights average its weight.
# Columns are multipliers if they miss 1 by less than this share of what they miss the weight by. A
# judgment: where the two misses are alike, the weights are all near 1 and the readings agree.
MULTIPLIER_MISS_RATIO = 0.5

# Replicates that disagree with their scale or their weight

# Under every method, the scaled squares of a weight's changes sum to about its own square. A
# judgment: calibration and a finite population correction stay within this factor. Fay's method
# taken for plain BRR (0.49 or less) does not, nor a paired jackknife taken for a plain one (2).
LARGEST_SCALE_MISMATCH = 1.8
# The share of that sum which may come from the replicates' mean being off the weight. Bootstrap
# replicates give 1 / R by chance, so the limit is at least so many times that. Both are judgments:
# beyond the first, standard errors are over 15% too large.
MOST_OFF_CENTRE_SHARE = 0.25
OFF_CENTRE_CHANCE_MULTIPLE = 3

# The first-stage units that replicates imply

# Two units are in one first-stage unit if the squared distance between their weights' relative
# changes is at most this share of the two squared lengths. It is near 1 for different first-stage
# units, and 0.5 for neighbours under successive differences. Half of that allows for rounding and
# calibration, which move the weights of one cluster a little apart.
SAME_CLUSTER_DISTANCE = 0.25
# Jackknives and half-samples tell apart at most this many first-stage units for each replicate. The
# search stops at more, which add no degree of freedom, and each unit then counts as one.
MOST_CLUSTERS_PER_REPLICATE = 2
# A singular value under this share of the largest adds no degree of freedom. It is the tolerance of
# `degf` in R's survey package.
REPLICATE_RANK_TOLERANCE = 1e-5

# Standard errors from replicates

# An estimate has no standard error if it has no value in more than this share of the replicates. A
# judgment: two clusters are both absent from a quarter of half-samples, where the rest still give
# the linearised variance.
MOST_LOST_REPLICATES_SHARE = 0.5
# A scale this large is taken for a jackknife's, whose (n - 1) / n is never less. The other methods'
# scales fall as 1 / R.
LEAST_JACKKNIFE_SCALE = 0.5
# To see whether a function uses its weights, those of half of the units are multiplied by this. A
# judgment: large enough to move any weighted quantile that is published.
WEIGHT_TILT = 1000.0
