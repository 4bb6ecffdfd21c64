"""The checks of a yes or no, of a count and of categories."""

# Hosmer and Lemeshow's ten bands of fitted chances. There are fewer if a band would otherwise hold
# under so many units of the rarer answer, which the chi-squared distribution needs.
CALIBRATION_BANDS = 10
FEWEST_EVENTS_PER_BAND = 10
# So many replicates give the SD of a statistic to 5%.
DISPERSION_REPLICATES = 200
# Anscombe's constant, with which the root of a Poisson count has a nearly constant variance.
ROOT_OFFSET = 3 / 8
