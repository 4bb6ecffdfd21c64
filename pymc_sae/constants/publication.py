"""Constants of publication flags, direct estimates, benchmarks and the arithmetic of targets."""

# Publication flags, and the comparison with direct estimates

# The CVs above which an estimate is flagged. They equal the limits in Statistics Canada's release
# guidelines for survey estimates: acceptable up to 16.5%, and marginal up to 33.3%.
CAUTION = 0.165
SUPPRESS = 0.333

# The widths of a rate's interval above which it is flagged, under the rule of width. Judgments: at
# a rate of 27% they equal the CVs above, for a 90% interval.
CAUTION_WIDTH = 0.15
SUPPRESS_WIDTH = 0.30

# The p-value below which model and direct estimates are said to differ: the conventional 5%.
COMPARISON_TEST_LEVEL = 0.05

# A level is said not to add up to another if it misses by this share of that one's standard error.
# A judgment: above the effect of rounding a table for print, and below anything that would matter.
LEVELS_AGREE_SDS = 0.1

# Direct estimates

# Resamples behind a bootstrap standard error. Its Monte Carlo error is then about 3%, which is
# 1 / sqrt(2 * 500). A judgment between that error and time.
BOOTSTRAP_SAMPLES = 500

# Simulated tables behind the intervals of direct estimates' ranks. They leave 100 beyond each end
# of a 90% interval. A judgment between Monte Carlo error and memory.
DIRECT_RANK_DRAWS = 2000

# A standard error up to this share of its estimate counts as 0. Units that all agree leave a
# rounding error near 1e-16 of it, and this allows for that error's growth in long sums.
ZERO_SD_TOLERANCE = 1e-12

# The coverage of direct intervals where the user has named none. It matches the public functions'
# default.
FALLBACK_CI_PROB = 0.9

# Benchmarks

# A figure this many SDs from the model's value brings a warning. A judgment: chance all but never
# gives such a gap, even among many groups, while a figure in the wrong units does.
FAR_BENCHMARK_SDS = 5.0

# Before covariances are taken, a draw's distance from its median is capped at this multiple of this
# quantile of the distances, so that one draw from a heavy tail cannot decide how areas move. A
# judgment: for normal draws the cap is near 20 SDs, and changes nothing.
COVARIANCE_CAP_MULTIPLE = 10
COVARIANCE_CAP_QUANTILE = 0.95

# An area's covariance with its group is at least this share of what it would be if the areas were
# independent. Being positive, it moves every uncertain area toward the figure. Its size is a
# judgment: small, so that it binds only where the covariance is near 0 or negative.
LEAST_COVARIANCE_SHARE = 0.01

# The least sum of the two shapes of the beta distribution that stands for a direct rate's error.
# Matching a large standard error would need a sum of 0 or less. A judgment: that of Beta(1/2, 1/2).
LEAST_BETA_CONCENTRATION = 1

# A group has reached its figure within this relative error, plus this absolute one for a figure of
# 0. Judgments: well above the rounding of a weighted sum, and below any digit that is published.
REACHED_RELATIVE_TOLERANCE = 1e-9
REACHED_ABSOLUTE_TOLERANCE = 1e-15

# A figure may lie this far outside its group's range, relatively, since the areas' shares add to 1
# only up to rounding.
RANGE_TOLERANCE = 1e-12

# Figures this close to the survey's direct estimates, relatively, are taken to be them. A judgment:
# a trip through a file stays within it, and a figure from elsewhere will not come so close.
SAME_FIGURE_TOLERANCE = 1e-9

# If their table is recorded as being from `direct`, they may also be rounded by this many standard
# errors. A judgment between allowing for rounding and overlooking a deliberate change.
SAME_FIGURE_ROUNDING_SDS = 0.1

# Exact figures for every category must add up to everyone within this share. A judgment: it lets
# through figures that were written to seven digits, and nothing that a reader could see.
CATEGORY_SUM_TOLERANCE = 1e-6

# Raking categories' shares stops when no margin is further than this from its goal, or after this
# many rounds. Judgments: the first is below any published digit, and a few dozen rounds reach it.
RAKING_TOLERANCE = 1e-11
MOST_RAKING_ROUNDS = 500

# Knowing a table by its numbers, which decides whether it keeps its verdict

# A table with no more significant digits than this was rounded by the user. A judgment: computed
# numbers have about 15, and numbers for display far fewer.
MOST_ROUNDED_DIGITS = 9

# Rounded rows identify a table only if this share of its distinct rows stay distinct. A judgment
# between allowing a few ties and taking another table's rows for this one's.
LEAST_DISTINCT_SHARE = 0.9

# Numbers this close, relatively, are equal. Rounding, and reading a text file, may each err in a
# last bit, which is 2e-16.
SAME_NUMBER_TOLERANCE = 1e-14

# Targets

# The share of a ratio's draws that may be infinite. It is just under the 15.87% that lie above the
# upper quantile behind a robust SD, so the ratio still has a finite median and SD.
MOST_INFINITE_SHARE = 0.15

# In this share of its draws a group may have nobody in a share's denominator. The rest are then
# summarised. A judgment: whatever the share would have been in those draws, a 90% interval from the
# rest still holds 85% of all of them.
MOST_EMPTY_DENOMINATOR_SHARE = 0.05

# A cumulative weight this close to a quantile's, relatively, is a jump of the distribution
# function, where the two neighbours are averaged. It allows for rounding in the cumulative sum.
QUANTILE_JUMP_TOLERANCE = 1e-12

# The largest arguments that `of_median` and `atkinson` accept. Judgments: they are far above those
# in use (0.6, and 0.5 to 2), and refuse slips such as 60 for 60%.
LARGEST_MEDIAN_SHARE = 5
LARGEST_ATKINSON_EPSILON = 10
