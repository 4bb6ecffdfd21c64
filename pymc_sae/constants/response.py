"""The constants that judge a response: its mistakes, its scale, and whether it has two values."""

# Robust summaries

# The reciprocal of the standard normal's upper quartile, so that a normal sample gives its SD.
SDS_IN_A_MAD = 1.482602218505602
# Winsorising moves only values that are both outside these quantiles and so many robust SDs from
# the median. Judgments: the first leaves a skewed tail mostly alone, the second a normal one.
WINSORISING_LOW_QUANTILE = 0.02
WINSORISING_HIGH_QUANTILE = 0.98
WINSORISING_SDS = 5

# The rule for mistakes. docs/evidence.md says that its constants were chosen on the study's
# populations, on others like them and on simulated shapes, and gives its error rates.

# In robust SDs: a normal error goes so far twice in a billion.
USUAL_CUT = 6.0
# Tuned. More units than this are a second mode. It is three times the rate in the studies of typos.
RARE_SHARE = 0.015
# Tuned. It lets a small sample, where that share is under one unit, have mistakes too.
RARE_COUNT = 2
# Tuned. Fewer units show no tail to stand apart from.
FEWEST_UNITS_FOR_MISTAKES = 10
# Tuned. The next errors after the suspects measure how fast the tail thins out. More are steadier,
# but reach into the bulk, so a tail holds at most one unit in TAIL_DIVISOR. So do the suspects.
MOST_TAIL_UNITS = 20
FEWEST_TAIL_UNITS = 3
TAIL_DIVISOR = 5
# Tuned. In an exponential tail, k times the gap under the k-th largest error is exponential too. It
# is over 5 of the tail's scales less than once in 100.
UNLIKELY_GAP = 5.0
# Tuned. Half of that is enough for an error which is beyond the cut on the symmetric scale too,
# unless over FEW_BEYOND_CUT_SHARE of the errors are, which shows a heavy tail.
UNLIKELY_GAP_BEYOND_CUT = 2.5
FEW_BEYOND_CUT_SHARE = 3 * RARE_SHARE
# The gap under k errors must be wider by this times log k. That divides its chance by k squared, so
# trying every k adds little to the chance in all.
GAP_PENALTY_PER_LOG_COUNT = 2
# Tuned. A heavier tail leaves such gaps often, so the errors must also be some times the next one:
# 4 for a lone error, which t(3) reaches once in 64, and less for several, which is rarer by chance.
LONE_ERROR_RATIO = 4.0
LEAST_ERROR_RATIO = 1.3
# The least that one digit too many or too few does to a value.
DIGIT_RATIO = 10.0
# Tuned. A heap such as 0 says nothing about the spread, so one value counts for at most this share
# of the units, or for this many in a small sample.
HEAP_SHARE = 0.05
HEAP_COUNT = 5
# Tuned. The tallest heap is left out whole only if so many other values show a spread without it.
FEWEST_VALUES_BESIDE_HEAP = 3

# The robust regression from which that rule takes its errors

# Tuned. The scales on offer run from the log to the square root. A coarse grid is enough, since the
# errors need only be about symmetric. The shifts are shares of the mean distance from the origin.
SYMMETRY_POWERS = (0.0, 0.25, 0.5)
SYMMETRY_SHIFT_SHARES = (0.001, 0.03, 0.1, 0.3, 1.0)
# Tuned. This share at each end of the values may be mistakes, so it has no say in the scale.
SYMMETRY_OUTER_SHARE = 0.02
# A judgment: enough rows to tell scales this far apart, and more would only take longer.
SYMMETRY_MOST_ROWS = 5000
# Tuned. In log likelihood: what a scale must gain over a simpler one, so that chance seldom does.
SYMMETRY_CLEAR_GAIN = 2.0
# Tuned. A covariate that is more skewed than this enters in logs too, which a log scale may need.
LOGGED_COVARIATE_SKEWNESS = 1
# Tuned. In robust SDs, beyond which an error's influence stops growing. A lower limit resists
# mistakes better, and is less efficient without them.
HUBER_LIMIT = 2.0
# A judgment: a fixed number of reweightings, since the fit need only be rough.
HUBER_ROUNDS = 15
# Tuned. It stands for sigma2_e / sigma2_v: an area's mean error is shrunk as if the area had so
# many more units with errors of 0.
AREA_SHRINKAGE_UNITS = 4
# Tuned. In robust SDs: a group whose units agree on so large an error is itself unusual, as a rich
# village is, and its units are not mistakes.
UNUSUAL_GROUP_SDS = 3.0
# Tuned. The floor under the errors' SD, as a share of the response's. Covariates that fix most
# responses exactly must not make every other error infinite.
LEAST_ERROR_SD_SHARE = 0.01

# The choice of the model's scale

# Powers from the log in steps of 0.1. The power 1 is the response as it stands, which is always on
# offer. The step is a judgment between fit, time and a power that is easy to report.
BOX_COX_POWERS = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.9)
# Shares of the mean, beyond what makes every value positive. The grid is a judgment: a shift near
# 0 makes outliers of the least values, and one above the mean leaves the scale nearly linear.
BOX_COX_SHIFT_SHARES = (0.02, 0.05, 0.1, 0.2, 0.4, 1.0)
# The values of sigma2_v / sigma2_e that the likelihood is maximised over, from almost no area
# effect to a dominant one. The spacing is a judgment between accuracy and time.
VARIANCE_RATIOS = (0.003, 0.02, 0.06, 0.2, 0.6, 2.0, 10.0)
# In log likelihood: what a departure from the simpler choice must gain. A judgment, close to the
# 1.92 that a likelihood-ratio test of one parameter needs at 5%.
SCALE_CLEAR_GAIN = 2.0
# Residuals that are beyond so many robust SDs, and beyond this quantile of their sizes, have no
# say, since they would decide the scale. Judgments: the quantile keeps a real tail from being cut.
WILD_RESIDUAL_SDS = 5.0
WILD_RESIDUAL_QUANTILE = 0.98
# The scale and the wild rows depend on each other, as do the covariates' logs, so each is found in
# turn. The numbers of turns, and of rows, are judgments between a settled answer and time.
SCALE_ROUNDS = 3
COVARIATE_LOG_SWEEPS = 2
SCALE_MOST_ROWS = 20_000

# Responses of two values, and responses within a range

# A judgment: in fewer units, any response may have two values by chance.
FEWEST_UNITS_FOR_TWO_VALUES = 6
# Judgments: "don't know" and the like seldom take over a fifth of the answers, or more than three
# codes. With more, the column holds a score or categories.
MOST_STRAY_SHARE = 0.2
MOST_STRAY_CODES = 3
# A judgment: a count of mostly 0 and 1 may skip the 2 by chance, but hardly the 3 too.
STRAY_CODE_DISTANCE = 3
# Questionnaires by custom mark refusals and missing answers with a field's highest numbers.
USUAL_MISSING_CODES = (7, 8, 9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9998, 9999)
# A judgment: more words than this are names or codes, or numbers that could not be read. Each
# category also has a whole regression to itself.
MOST_CATEGORIES = 20
# The largest proportion and the largest percentage.
CEILINGS = (1.0, 100.0)
# A judgment: a sample that stays under this share of a ceiling is no evidence of it.
NEAR_CEILING_SHARE = 0.8

# Telling a count from other whole numbers

# Judgments: a count's values above 0 have at most this median, and 99% of them are at most this.
# Larger whole numbers, such as ages, hours and amounts of money, are as good as continuous.
LARGEST_MEDIAN_COUNT = 20
LARGEST_USUAL_COUNT = 500
USUAL_COUNT_QUANTILE = 0.99
# A score or a number of days stops where a count would go on. It is taken for one if a fitted count
# would put so many units, and this share of them, outside the sample's range. Judgments: by chance
# all of so many are missing once in 20,000 samples, and a smaller share would move no estimate.
FEWEST_UNITS_CUT_OFF = 10
LEAST_SHARE_CUT_OFF = 0.01
