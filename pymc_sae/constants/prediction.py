"""The constants of predicting a population: its errors, its heaps, and the number of draws."""

# The number of draws

# By default a pass over the census simulates at most so many values (units times draws), unless
# that would leave fewer draws than the second. Judgments, which trade time against Monte Carlo
# error: with 1,000 independent draws that of a mean is 3% of the posterior SD.
DEFAULT_MOST_SIMULATED_VALUES = 1_000_000_000
DEFAULT_FEWEST_DRAWS = 1000
# The least `max_draws` that is accepted. A judgment: it allows a quick trial, and still gives an
# SD and an interval some draws to come from.
LEAST_MAX_DRAWS = 8

# The shift of an area's errors in the automatic model. docs/samplers.md gives the formula.

# Tuned. The shift's variance is s2 / (n + this), where n is the area's effective sample size and s2
# is the errors' variance. Without it, intervals are too short on real populations.
SHIFT_VARIANCE_PRIOR_UNITS = 80
# Tuned. The shift's mean is the area's mean error times n / (n + this), so only a large sample
# moves it much.
SHIFT_MEAN_PRIOR_UNITS = 300
# Tuned. This share of the area effect's posterior variance is added to the shift's, since real
# effects have longer tails than normal ones.
SHIFT_EFFECT_VARIANCE_SHARE = 0.25

# The sample's errors

# In robust SDs. The part of an error beyond this is not put down to its unit's spread. A judgment:
# a normal error goes so far twice in a billion.
FAR_ERROR_SDS = 6.0

# Tuned. Errors are drawn within at most so many bands of the fitted value.
MOST_BANDS = 8
# Up to that, n units get n ** (1/3) / BAND_COUNT_DIVISOR bands, of at least so many units.
# Judgments: more bands follow the errors' shape more closely, but each has fewer errors to show it.
BAND_COUNT_DIVISOR = 1.7
FEWEST_UNITS_PER_BAND = 40
# A unit's place among the bands is its rank by fitted value, interpolated between so many quantiles
# to a band. A judgment: more follow the ranks more closely, but are searched for every census unit.
KNOTS_PER_BAND = 4

# Newton's method finds the shift in log odds that gives the sample's weighted share. Judgments: the
# shift is usually small, so a few steps reach it, and the limit stops one from overshooting.
ODDS_SHIFT_NEWTON_STEPS = 3
ODDS_SHIFT_LARGEST_STEP = 1

# A fit saved before format 3 keeps its cut if that moved the sample's mean by no more than so many
# standard errors. It is the limit at which the verdict calls a fault material.
HARMLESS_CUT_STANDARD_ERRORS = 0.5

# Heaps

# Tuned. A value is a heap if this share of the sample has it.
LEAST_HEAP_SHARE = 0.01
# It also takes so many units. A judgment: in a small sample, fewer may be a chance tie.
LEAST_HEAP_COUNT = 5
# Predictions heap on a ceiling, such as 100%, if this share of them would pass it. A judgment: half
# the share of a heap in the sample.
LEAST_SHARE_BEYOND_CEILING = LEAST_HEAP_SHARE / 2
# The top predictions are then matched to the sample's quantiles: so many times the share beyond
# the ceiling, which starts well before the two tails part, but at most the upper half. Judgments.
MATCHED_TOP_MULTIPLE = 10
LOWEST_MATCHED_TOP_QUANTILE = 0.5
# The matching uses about so many replicated responses, and is tabulated in so many cells.
# Judgments, which trade time and memory against error in the share that each heap gets.
HEAP_REPLICATED_VALUES = 200_000
HEAP_CELLS = 4096

# Targets

# The exponential of a long-tailed error can overflow, so predictions are held below this. It is far
# beyond any response, yet its sums and squares stay finite. Normal errors never come near it.
LARGEST_PREDICTION = 1e150

# A cumulative weight this close to half, as a share of the census's, is a jump of the distribution
# function, where the median averages the two neighbours. It allows for rounding in a long sum.
CENSUS_MEDIAN_JUMP_TOLERANCE = 1e-10

# A user's function is taken to grow without bound with y, so that its posterior mean may not exist,
# if it grows over UNBOUNDED_GROWTH times between these two scalings of y. Judgments: a mean grows
# 1,000 times between them, and a rate or a Gini not at all.
GROWTH_PROBE_SCALES = (1e6, 1e9)
UNBOUNDED_GROWTH = 10

# Drawing a binomial or a negative binomial count from a uniform number

# From this variance on, and up to this skewness, Cornish and Fisher's expansion of the quantile
# takes the place of adding up the chances. No cumulative chance is then off by over 0.0005.
EXPANSION_LEAST_VARIANCE = 16.0
EXPANSION_MOST_SKEWNESS = 0.3
# A more skewed count with a mean above this is drawn as a rounded gamma of its mean and variance,
# which is as close.
GAMMA_LEAST_MEAN = 1000.0

# Weights for the units that the survey missed

# A unit of weight w stands for w - 1 others, but for at least this share of w. That matters only
# where nearly all units were sampled, and keeps those weights from vanishing.
LEAST_UNSAMPLED_WEIGHT_SHARE = 0.01

# A cluster effect that each unit of a cell draws for itself is averaged out by quadrature

# The nodes of one effect. A chance is then right to a thousandth of itself, for an SD up to 1.5.
EFFECT_NODES = 7
# Several categories' effects share at most so many, since the work grows with them.
MOST_JOINT_EFFECT_NODES = 32
