"""Constants of the convergence checks, and of how long and how carefully the samplers run."""

# The checks

# The limits of ArviZ's own checks: R-hat of 1.01, and 100 effective draws for each of the usual
# four chains.
MAX_RHAT = 1.01
MIN_ESS = 400

# The share of NUTS draws that may reach the maximum tree depth. A judgment: a few such draws only
# cost time, while many show a badly scaled posterior.
MOST_SHARE_AT_MAX_DEPTH = 0.01

# A mixture has collapsed once its narrow variance is at most this share of its wide one. A
# judgment: SDs 1e10 apart describe no real errors, only a spike on tied responses.
COLLAPSED_VARIANCE_RATIO = 1e-20

# The sample sizes, in units, that choose the first run's settings. Each cut is a judgment between
# the time of that run and the chance of having to repeat it.

# Up to this size, a mixture's narrow component now and then fits a few units almost exactly, and
# such a spike needs very small steps.
TINY_SAMPLE_UNITS = 60
# Up to this size the posterior has heavy tails, and draws are cheap. Beyond, it is nearly normal.
SMALL_SAMPLE_UNITS = 1000
# The same for an area-level model. Its few variances are well known from far fewer rows.
FEW_DIRECT_ESTIMATES = 50
# Beyond this size even the variances of terms are nearly normal, so NUTS may keep its paths short.
LARGE_SAMPLE_UNITS = 5000

# Draws in each chain, where the user has not said how many. These are judgments between the time
# of the first run and the chance of having to double it.

USUAL_DRAWS = 1000
# Heavy tails need more draws. Those of Gibbs are cheaper than those of NUTS, and more correlated.
SMALL_SAMPLE_DRAWS = 2500
SMALL_SAMPLE_GIBBS_DRAWS = 4000
# The automatic model's priors are proper, so its tails are light and about half as many will do.
SMALL_AUTOMATIC_DRAWS = 1200
SMALL_AUTOMATIC_GIBBS_DRAWS = 2500
# The largest of many R-hats exceeds 1 in proportion to log(areas) / draws. At this multiple of
# log(areas), a good NUTS run fails about 3% of the time by chance.
HUNDREDS_OF_DRAWS_PER_LOG_AREAS = 1.7
# With short paths, the draws of an area-level model tell so much about the tails that this many
# serve any number of areas.
MOST_AREA_LEVEL_FIRST_DRAWS = 1400
# Beyond so many effects, NUTS keeps those of an area-level model to 7 digits. That is far finer
# than their Monte Carlo error, and saves a gigabyte at 30,000 areas.
MOST_DOUBLE_PRECISION_EFFECTS = 5000
# Doubling stops here. A judgment between time and giving up on chains that are only slow.
MAX_DRAWS = 16_000

# Warm-up draws in each chain. Judgments between time and adaptation: the whitened coordinates are
# already scaled, and the better so in a larger sample.
USUAL_TUNE = 300
SMALL_SAMPLE_TUNE = 500

# NUTS

# Target acceptance rates. A higher one gives smaller steps, which take longer and diverge less
# often. Their values are judgments. The first run's follows the sample's size, and each run with a
# divergence is repeated at the next.
USUAL_TARGET_ACCEPT = 0.85
SMALL_SAMPLE_TARGET_ACCEPT = 0.95
TINY_MIXTURE_TARGET_ACCEPT = 0.99
TARGET_ACCEPTS = (
    USUAL_TARGET_ACCEPT,
    SMALL_SAMPLE_TARGET_ACCEPT,
    TINY_MIXTURE_TARGET_ACCEPT,
    0.998,
)

# Uncapped, the steps of the integrator for normal posteriors grow to pi, which only mirrors each
# draw about the mean. The cap is a judgment: well below that, yet few steps to a path.
NORMAL_INTEGRATOR_MAX_STEP = 1.2

# A normal path turns after a time of pi, and so ends near its start's mirror image. With terms a
# step is about 0.45, so the seven steps of this tree depth cost half as much as such a path, and
# tell more about the tails.
SHORT_PATH_DEPTH = 3

# Chains start with their whitened coefficients at least this far from 0. nutpie's first scales are
# 1 / |gradient|, so one start near its mode makes all steps tiny. A judgment: about half an SD.
LEAST_START_DISTANCE = 0.5

# The quadrature behind exact draws, over the log of sigma2_v / sigma2_e

# The first grid, in steps of 0.25. A judgment: it is far wider than any posterior, and most so
# above, where the flat prior leaves a long tail.
LOWEST_LOG_RATIO = -50
HIGHEST_LOG_RATIO = 70
FIRST_GRID_POINTS = 481
# Each later grid spans the mass that the one before found. Judgments between accuracy and time.
REFINED_GRID_POINTS = (401, 4001)
# A log density this far below its peak is left out. The density is then 1e-11 of the peak's, which
# no run is long enough to meet.
NEGLIGIBLE_LOG_DENSITY = 25.0
# The diagonal of a cross-product matrix is raised by this share, so that it stays positive definite
# at the first grid's extreme ratios. A judgment: above rounding, and below any published digit.
DIAGONAL_JITTER = 1e-13

# What the draws support

# Where every prior is proper, sigma2_v has posterior moments below this order. A half-t(4) prior on
# its SD gives 2 orders before any data.
PROPER_PRIOR_MOMENT_LIMIT = 2.5

# The draws behind an overall figure that the report has to compute itself. A judgment between time
# and Monte Carlo error, which is then about 5% of the posterior SD.
REPORT_OVERALL_DRAWS = 400
