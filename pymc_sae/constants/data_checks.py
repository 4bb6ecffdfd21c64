"""The limits at which data are warned of or refused, and by which design codes are read."""

# The survey's covariate means against the population's

# The level of the test, shared among the columns by Bonferroni's rule. A judgment: every call of
# `prepare` makes the test, so false alarms must be rare, at some cost in power.
MEANS_TEST_LEVEL = 0.002
# In SDs of the column. A judgment: a large survey finds gaps that are too small to matter.
MATERIAL_GAP_SDS = 0.1
# A sample that misses a column's rare large values also misses how much they vary, so its SE is
# multiplied by the census's SD over its SD. The cap is a judgment: with none, a census column in
# the wrong units would excuse itself.
MOST_SE_INFLATION = 3
# In SDs of the column. One that is constant within areas has no sampling error, and its two means
# differ by rounding alone. The size of the floor is a judgment.
LEAST_SE_SDS = 1e-3

# Signs that a covariate is on another scale in the two tables. All are judgments, which trade
# missed changes of units against false alarms in small samples of skewed columns.

OTHER_SCALE_GAP_SDS = 2.5  # the means differ by more than most units differ from their mean
OTHER_SCALE_MEAN_RATIO = 8  # one mean is nearly a digit larger than the other,
OTHER_SCALE_GAP_SES = 4  # and not just because both are near 0
OTHER_SCALE_AREA_SD_RATIO = 5  # area means vary far more than units, though they should vary less
OTHER_SCALE_SAMPLE_SD_RATIO = 20  # the sample varies far more than the census that it came from

# Area means that look like a code for a missing value

# In widths of the sample's range, beyond either end. A judgment: an unsampled area may lie outside
# that range, but hardly so far.
FAR_MEAN_RANGES = 3.0
# Codes are the exception. If most areas are far, the column is on another scale.
MOST_FAR_MEANS_SHARE = 0.5

# Census values that the sample gives no evidence for

# A column of whole numbers with no more values than this is a code. A judgment: a sample is
# unlikely to show every value of a longer list.
MOST_CODE_VALUES = 10
# A census may go this many times as far from the sample's median as the sample does. A judgment
# between missing codes such as 99 and flagging the tail that any larger table has.
FAR_VALUE_FACTOR = 3.0
# This quantile of the distances from the median is one SD in a normal sample. The length of the
# sample's tail is measured against it.
TYPICAL_DISTANCE_QUANTILE = 0.68
# A far value must also be this many times as far as the next. A judgment: a real tail thins out
# gradually, and a code stands apart.
FAR_VALUE_GAP_RATIO = 2
# New codes are odd if a random sample would miss them all with less than this chance. A judgment,
# set low because every coded column is tested.
UNSEEN_CODES_CHANCE = 1e-3
# With so many units at each of two values, a column is a dummy and any third value is odd. A
# judgment: with fewer it may be a count that is seldom above 1.
DUMMY_FEWEST_UNITS = 10

# A top-coded response. All are judgments, which trade missed top codes against chance ties.

TOP_CODE_MOST_SCORE_VALUES = 15  # with no more values it is a score, whose top may well be common
TOP_CODE_FEWEST_UNITS = 5  # fewer may tie by chance
TOP_CODE_LEAST_SHARE = 0.01  # fewer hardly move a mean
TOP_CODE_NEIGHBOURS = 10  # the values just under the top, which show how common ties are there
TOP_CODE_COUNT_RATIO = 4  # the top must be clearly more common than those are on average

# A row of totals in a table of area means

# With a row of totals the sizes add up to twice the population, and each level of subtotals counts
# it once more. Allowing for two such levels is a judgment.
TOTAL_ROW_FEWEST_COPIES = 2
TOTAL_ROW_MOST_COPIES = 4
# Published tables are rounded, so neither comparison can be exact. The margins are judgments.
TOTAL_ROW_TOLERANCE = 0.005  # relative, on the number of copies
TOTAL_ROW_LEAST_SHARE = 0.99  # of the sampled areas' sizes, all of which a total includes

# Cluster codes

# Codes are taken to restart when this share of the clusters repeat one. A judgment: a few repeats
# are more likely to be typos, or clusters on a border.
RESTARTING_CODES_SHARE = 0.25
# The other reading of such codes is named if its SE is larger by more than chance at this level,
# which is the conventional one.
OTHER_READING_LEVEL = 0.05
# Judgments on the ratio of the two SEs: one under the first never matters, and one over the second
# always does, however few the degrees of freedom.
NEGLIGIBLE_SE_RATIO = 1.1
DECISIVE_SE_RATIO = 1.5

# The rank of the design

# About two units in the last place of a double: values that differ by less differ by rounding.
RELATIVE_ROUNDING = 4e-16
# The same, with a margin for the further rounding in centring and factoring the columns.
FACTORED_ROUNDING = 1e-15
# A singular value that counts as 0, among columns of mean square 1. Cross-products square it, to
# near the precision of a double.
ZERO_SINGULAR_VALUE = 1e-7
# A column is named as collinear if it has this weight in a null direction of length 1. A judgment,
# well above the rounding that such a direction carries.
LEAST_COLLINEAR_LOADING = 1e-4
# A coefficient rests on differences between areas if it has this weight in the directions that are
# constant within them. Any weight above rounding counts.
LEAST_BETWEEN_AREA_LOADING = 1e-9

# Propriety

# Under a flat prior on a variance, the likelihood falls as its power -df / 2, which has a finite
# integral only when df is over 2.
FEWEST_DEGREES_OF_FREEDOM = 3
# A mixture is refused if so many responses can be fitted exactly, and they are this share of the
# degrees of freedom within areas. Judgments: with more, a chain finds the spike at variance 0, and
# with fewer that is rare and fails the convergence check (docs/models.md).
FEWEST_EXACT_FITS = 3
MOST_EXACT_FITS_SHARE = 0.15
# The search for a plane that fits exactly keeps a falling share of the pairs of units. All four are
# judgments: a slow fall, a low end and many pairs find more planes, and take longer.
PLANE_FIRST_SHARE = 0.9
PLANE_LAST_SHARE = 0.15
PLANE_ROUNDS = 25
PLANE_MOST_PAIRS = 2000
# It keeps so many more pairs than slopes, since any plane can fit as many pairs as it has slopes.
PLANE_SPARE_PAIRS = 3
# A pair says nothing of the slopes unless its standardised covariates differ by more than rounding.
PLANE_LEAST_DIFFERENCE = 1e-7
# What counts as exact, for residuals of mean square 1: judgments, far above rounding and far below
# any real error.
PLANE_TOLERANCE = 1e-9
PLANE_DECIMALS = 8

# Tables of cells

# Judgments: a covariate of numbers divides a table into cells if it has no more values than single
# years of age, and so many sampled units share each on average. Any other is a measurement, such as
# a grid square's altitude, which no table is expected to have every value of.
MOST_CLASSIFYING_VALUES = 120
FEWEST_UNITS_PER_CLASSIFYING_VALUE = 5
# A judgment: households are not this large on average, so such census weights may be cells' counts.
LARGEST_USUAL_MEAN_CENSUS_WEIGHT = 12
