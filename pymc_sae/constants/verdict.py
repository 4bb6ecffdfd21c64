"""The levels and limits of the model checks, the Gibbs check and the verdict.

docs/diagnostics.md gives the rules, and docs/evidence.md their rates of detection and false alarms.
"""

# The model checks

# The p-value below which a test fails. A judgment between power and false alarms: it is under the
# usual 5% because up to six tests run on every fit.
CHECK_LEVEL = 0.01

# A test's statistic is averaged over as many draws as give this many (draw, unit) values, within
# these limits. A judgment between Monte Carlo error and time: a large sample's draws hardly differ.
CHECK_VALUES = 200_000
FEWEST_CHECK_DRAWS = 4
MOST_CHECK_DRAWS = 100

# A column that has no more SD than this after a regression is rounding error, and is not tested.
# The columns are powers of standardised covariates and logs of weights, so they have no units.
NEGLIGIBLE_RESIDUAL_SD = 1e-6

# In the regression of the log weights on the covariates, singular values under this share of the
# largest count as 0. A judgment: centring within areas leaves only rounding of an area's covariate.
WEIGHTS_RANK_TOLERANCE = 1e-9

# The test of the weights clips errors at this quantile of their sizes, so that one wild value
# cannot hide the rest. A judgment between that and keeping the information in the tails.
WEIGHTS_ERROR_CLIP_QUANTILE = 0.99

# The check against the Gibbs sampler

# The chance of a false alarm in all comparisons together, by Bonferroni's bound. A judgment: it is
# small because an alarm says not to publish, and a wrong sampler is far beyond the limit anyway.
GIBBS_CHECK_LEVEL = 0.005

# The batch means behind a Monte Carlo error, over all chains. A judgment: more would give the
# error more degrees of freedom, but shorter batches are more correlated.
GIBBS_CHECK_BATCHES = 40

# The Gibbs run starts with this many times a fit's draws. A judgment between power and time.
GIBBS_CHECK_DRAWS_MULTIPLE = 2

# The least Monte Carlo error of a difference in outlier probabilities, since batch means understate
# the error of a rare event. A judgment: a difference of a few times this changes no conclusion.
LEAST_PROBABILITY_ERROR = 0.001

# When a significant fault matters

# A fault fails if it moves a typical estimate by this many of its standard errors. A judgment:
# such a bias takes a 90% interval's coverage to about 86%.
MATERIAL_SHIFT = 0.5

# It fails too if it changes the log of a typical interval's length by this much. A judgment: a 90%
# interval that is so much too short covers about 80%.
MATERIAL_LOG_WIDTH = 0.25

# A bias under this many SDs of one unit never fails, however precise the table, unless it is over
# this many standard errors of the overall figure. Judgments: a very large sample would otherwise
# fail every model, since none is exactly true.
TRIVIAL_BIAS_UNIT_SDS = 0.03
NEVER_TRIVIAL_BIAS_ERRORS = 20.0

# The bands of equal count in which a trend or a changing spread is measured. A judgment between
# following a curve and the noise in each band's mean.
EFFECT_SIZE_BANDS = 8

# The draws behind the areas' posterior SDs, by which a fault is measured. If independent, they give
# an SD to about 3.5%, which is 1 / sqrt(2 * 400). A judgment between that error and time.
EFFECT_SIZE_DRAWS = 400

# To measure a changing spread, errors' sizes are capped at this quantile, so that a few outliers do
# not pass for one. This is added to a band's relative spread, so that its log is finite. Judgments.
SPREAD_CAP_QUANTILE = 0.98
RELATIVE_SPREAD_OFFSET = 1e-3

# The overall figure

# The model's figure must lie in the survey's interval of this coverage, which is 3.3 standard
# errors. A judgment: it is strict because skewed values make a direct estimate's errors heavier
# than Student's t.
OVERALL_TEST_COVERAGE = 0.999

# If less than this share of the overall gap shows among the sampled units, the advice blames the
# population's covariates. A judgment, which changes only the advice.
SAMPLE_SHARE_OF_GAP = 0.25

# The sample is replicated as often as gives this many (draw, unit) values, within these limits. A
# judgment between the Monte Carlo error of the replicates' quantiles and time.
REPLICATE_VALUES = 200_000
FEWEST_REPLICATES = 16
MOST_REPLICATES = 400

# To stand for a population, replicates are joined into this many pools or a few more, and the
# median is taken. A judgment: large pools hold the rare errors, and several steady the median.
REPLICATE_POOLS = 8

# Values that were set aside as mistakes

# They fail the verdict if they would move a figure by this many standard errors. A judgment: beyond
# it, whether they are real matters more than the sampling error that the table reports.
MISTAKE_SHIFT_LIMIT = 1.0

# Direct benchmarks

# The share of a region's population that its survey may miss. A judgment: real surveys leave out
# many small areas, but not much of the population.
MOST_MISSED_SHARE = 0.4

# A few clusters' weights vary widely by chance, so a shortfall in a region's weights counts only
# beyond this many standard errors. A judgment: the usual three.
WEIGHT_SHORTFALL_ERRORS = 3

# Extrapolation

# The share of an area's mean that may come from predictions above the sample's largest value. A
# judgment: any census has a few such values. The finding's words call it "a quarter".
MOST_EXTRAPOLATED_SHARE = 0.25

# An area's average may lie outside the sample's values by this multiple of their range. A judgment:
# it is wide, so that it finds a wrong covariate and not an area that is merely unusual.
MOST_RANGES_OUTSIDE = 1
# The same for an unsampled area's covariate, beside those of at least so many sampled areas. A
# judgment: the areas that a survey misses are often extreme, but seldom by so much.
MOST_COVARIATE_RANGES_OUTSIDE = 3
FEWEST_AREAS_FOR_A_RANGE = 10

# An estimate may lie outside the response's range by this share of it, which allows for rounding.
RANGE_SLACK = 1e-9

# A wide component that rests on a few units

# Errors are wild if they are this many times the next largest. Tuned on simulated surveys: at 1.8,
# 7% to 9% of fits of a true mixture gave a warning.
WILD_ERROR_RATIO = 2.2

# They are wild too if a normal tail has so large a gap with less than this chance, over all ranks
# together. It is this rule's rate of false alarms. A judgment: the level of the model checks.
WILD_GAP_LEVEL = 0.01

# Wild errors are fewer than one in this many units, or in a small sample fewer than this count.
# Judgments: more than a few such errors are a real component of the population.
UNITS_PER_WILD_ERROR = 50
SMALL_SAMPLE_WILD_LIMIT = 4

# The share of the overall figure that a few wild errors may add to it, and the share that a tail
# with no wild errors may add. Judgments: wild errors are probably mistakes, and a tail may be real.
MOST_CHANGE_BY_WILD_ERRORS = 0.03
MOST_CHANGE_BY_TAIL = 1

# The shares of variance in the report

# They are averaged over as many draws as give this many (draw, unit) values, within these limits.
# A judgment between Monte Carlo error and memory.
VARIANCE_SHARE_VALUES = 2_000_000
FEWEST_VARIANCE_SHARE_DRAWS = 8
MOST_VARIANCE_SHARE_DRAWS = 1000
