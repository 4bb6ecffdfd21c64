"""The constants of the automatic area-level model.

Those marked as tuned were chosen on the populations that docs/evidence.md scores.
"""

# Sampling variances

# Tuned. The pooled dispersion counts as so many degrees of freedom, beside an area's clusters
# less 1. With fewer, a small sample that happens to agree gets too much weight.
POOLED_DEGREES_OF_FREEDOM = 30.0
# Tuned. A variance falls as 1 / (n^(1 - c) clusters^c). With c = 0 the units of a cluster would be
# independent, and with c = 1 identical.
CLUSTER_EXPONENT = 0.5
# A judgment: in the pooled value no area counts as more than this multiple of the 90% quantile, so
# that one mistake cannot widen every area's error.
MOST_DISPERSION_MULTIPLE = 5.0
DISPERSION_CAP_QUANTILE = 0.9
# A judgment. With neither a standard error nor a sample size, an area takes this quantile of the
# others' dispersions, since it is mostly small samples that have no usable error.
MISSING_DISPERSION_QUANTILE = 0.75
# A judgment. Without sample sizes, a small dispersion may be from luck or from a large sample. It
# is raised at most so many times, so that a precise estimate stays precise.
MOST_UNPOOLED_INFLATION = 3.0
# A judgment. Without sample sizes, a survey is taken to have drawn at most this share of an area.
ASSUMED_SAMPLING_FRACTION = 0.1
# A judgment: a dispersion under this share of the typical one is as good as 0, and would only
# bring rounding errors.
LEAST_DISPERSION_SHARE = 1e-6
# Tuned. An estimate that one huge unit has raised has a standard error to match. Its dispersion is
# at least what that error implies, divided by this. With less, ordinary skewed samples lose weight,
# and means come out too low.
GIANT_DISPERSION_RATIO = 10.0

# The power of the mean to which a positive value's variance is proportional

# Tuned. A sample's mean and variance rise together, so their slope is too steep by about this.
POWER_BIAS = 0.3
# A judgment: the power lies near 2 for most positive responses. It decides where the slope is
# poorly measured, as with few areas.
POWER_PRIOR_MEAN = 1.7
POWER_PRIOR_SD = 0.5
# Tweedie's family has powers between 1 and 2. Near 2 it makes a zero so unlikely that one would
# drag its area's mean to nothing.
LEAST_POWER = 1.1
MOST_POWER = 1.95
MOST_POWER_WITH_ZEROS = 1.8
# Under this power, halfway to the least one, the variance is taken as constant. That needs every
# estimate to be so many standard errors above 0.
CONSTANT_VARIANCE_POWER = 0.55
CLEAR_OF_ZERO_ERRORS = 3.0
# A judgment. Estimates whose range is under this share of their least cannot tell one variance
# function or link from another, and are taken as normal.
NARROW_RANGE_SHARE = 0.05
# The identity link bends to stay positive, below about 1 / this of the overall mean. A judgment: a
# sharper bend is hard to sample.
IDENTITY_LINK_SHARPNESS = 8.0

# Priors, in units of log odds, of logs, of the overall mean, or of the estimates' SD

# Tuned. The area effects' variance is flat near 0, as in the textbook model, and half of its prior
# lies under 0.41 times this. A half-t prior on the SD gave intervals that covered a point less.
AREA_VARIANCE_PRIOR_SCALE = 0.5
# Tuned. For an area's independent effect in each period, that prior's scale is this share of the
# variance between the areas. The data say little of so small a remainder, so a wider prior
# lengthens every change's interval.
PERIOD_VARIANCE_PRIOR_SHARE = 0.02
# A judgment: areas are taken to differ by at least this, even if the data show no difference.
LEAST_BETWEEN_AREA_SD = 0.15
# Tuned. The scales of the half-t priors on the SD of all covariates' effects together, and on that
# of their curves.
COVARIATES_PRIOR_SCALE = 0.4
CURVES_PRIOR_SCALE = 0.2
# A judgment: wide enough to have no effect.
LEVEL_PRIOR_SD = 5.0
# Tuned. A combination of covariates has a prior SD in proportion to its variance to this power, so
# what many covariates agree on is shrunk least.
SHARED_VARIATION_POWER = 0.2
# Tuned. The coefficients' prior is like a t with so many degrees of freedom, which shrinks a few
# strong covariates less than many weak ones.
COEFFICIENT_PRIOR_DF = 3.0

# The choice of a link and of covariates

# Tuned. How much higher the log marginal likelihood must be than the usual form's.
IDENTITY_LINK_MARGIN = 2.0
UNLOGGED_COVARIATES_MARGIN = 3.0
CURVES_MARGIN = 1.5
# A judgment: curves are tried only with so many estimates for each covariate.
ESTIMATES_PER_CURVE = 4
# A judgment. Nobody asked for the log of the size as a covariate, so its effect is carried only
# this share of the sampled areas' range beyond them.
MOST_SIZE_RANGES_OUTSIDE = 0.5

# Outlying areas

# Judgments: one area in a hundred departs from the regression five times as widely as the rest.
OUTLYING_SHARE = 0.01
OUTLYING_SD_RATIO = 5.0
# An area beyond so many robust SDs is left out of the fit against which it is then judged, so that
# it cannot hide itself. At most this share of the areas are.
SUSPECT_ROBUST_SDS = 3.0
MOST_SUSPECT_SHARE = 0.1
# The prior SD under which an outlying area's departure is measured. A judgment: wide, but finite,
# since an estimate of 0 is infinitely far away in logs.
FREE_EFFECT_SD = 3.0

# Covariates that move between periods

# A judgment. The share of their moves that carries through has a prior about 1 with this SD, so
# that none of it carrying through is plausible too.
MOVES_PRIOR_SD = 0.5
# A judgment: covariates seldom explain more of the variation between the units of one area.
MOST_EXPLAINED_TURNOVER = 0.7

# The textbook model

# An area whose every unit was seen has no sampling error. It gets this share of a typical one, as
# the likelihood needs some.
ENUMERATED_ERROR_SHARE = 1e-3
