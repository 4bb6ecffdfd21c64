"""The automatic model's thresholds, and the terms' clips and counts.

The automatic model uses nearly every term, so even the judgments are not independent of the
populations that docs/evidence.md scores.
"""

# What the automatic model chooses

# Tuned. Over this share of zeros, they get a logistic model. Fewer would hardly inform one.
MANY_ZEROS_SHARE = 0.05
# Tuned. Over this share, a mixture would fit the zeros and take the rest for outliers. With fewer,
# the other values still decide its fit.
MISLEADING_ZEROS_SHARE = 0.25
# A judgment, which changes only what is said: with a smaller share of repeated responses, the floor
# under the errors is too low to be worth a word.
MANY_TIES_SHARE = 0.05
# Tuned. A covariate that is more skewed than this is tried in logs, since its few largest values
# would decide a straight line.
LOG_CANDIDATE_SKEWNESS = 1.0
# A judgment: a column of fewer values is a score or a small count, with no long tail to shorten.
FEWEST_VALUES_FOR_LOG = 9
# The c of log(x + c) for a column with zeros, as a quantile of its positive values. A judgment: a
# smaller c makes outliers of the zeros, and a larger one leaves the column skewed.
LOG_SHIFT_QUANTILE = 0.1
# A judgment: fewer values leave a curve little to add to the straight line.
FEWEST_VALUES_FOR_AUTOMATIC_SMOOTH = 5
# A judgment between fit and time, since each curve adds coefficients and a variance.
MOST_SMOOTHS = 12

# How far the automatic model extrapolates

# Tuned. A share of a covariate's range in the sample: how far beyond it a census value counts. More
# follows a true trend further, but lets one wild census value move its area.
COVARIATE_MARGIN_SHARE = 0.1
# Tuned. A share of the response's range on the model's scale: how far above it predictions go. A
# census has larger values than its sample, but undoing a log must not make them explode.
RESPONSE_HEADROOM_SHARE = 0.25
# A share of the sample's least response, if that is not negative. A judgment: the census may go
# lower than the sample, but a positive response must stay positive.
LOWEST_PREDICTION_SHARE = 0.5

# The terms. Their public docstrings state some of these values.

# A column whose SD is under this share of its natural size varies only by rounding error. A
# judgment: well above that error, and well below any variation that could inform a coefficient.
NEGLIGIBLE_SD_SHARE = 1e-6
# In SDs: the clips on each factor of an interaction, and on the product. Judgments: a product of
# two extremes would have huge leverage, while tighter clips would flatten real interactions.
INTERACTION_FACTOR_LIMIT = 2.5
INTERACTION_PRODUCT_LIMIT = 4.0
# Judgments between fit and time, since products grow with the square of the number of columns.
MOST_INTERACTION_PAIRS = 60
MOST_AREA_INTERACTION_COLUMNS = 5
# In SDs: how far beyond the most extreme sampled area an area's mean counts. A judgment between
# following a trend and trusting it where no area was sampled.
AREA_MEANS_MARGIN_SDS = 1
# In SDs. A judgment: an extreme covariate must not make a unit's error vanish or explode.
SPREAD_COLUMN_LIMIT = 3.0
# A straight line passes through any two values, so a curve needs a third.
FEWEST_VALUES_FOR_SMOOTH = 3
# The B-splines of a curve. A judgment: enough for a few bends. The prior does the smoothing, so
# more would mostly take longer.
SMOOTH_SPLINES = 8
# A curve is tabulated at this many quantiles, and as many evenly spaced values. A judgment between
# the error of interpolating and the time to search the table for each census unit.
SMOOTH_GRID_POINTS = 48

# Counts

# Zeros get a model of their own if that raises the log likelihood by this much for each of its
# coefficients, which is twice what Akaike's criterion asks. A judgment: it also takes a second set
# of area effects, which the same few units must inform.
HURDLE_GAIN_PER_COEFFICIENT = 2.0
# A judgment: fewer units with an event cannot carry a regression of their own.
FEWEST_POSITIVE_COUNTS_FOR_HURDLE = 30

# Periods

# In two periods, an area's walk cannot be told from its independent effect in each.
FEWEST_PERIODS_FOR_AREA_TRENDS = 3
# A judgment, as for the slopes that change with an area's averages.
MOST_DRIFTING_COLUMNS = 5
# The slowest waves of a walk that its basis keeps. These hold over 95% of its variance.
MOST_WALK_WAVES = 12
