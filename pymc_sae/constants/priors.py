"""The priors of the terms and of the automatic model.

The automatic model uses nearly all of these, so even the judgments are not independent of the
populations that docs/evidence.md scores.
"""

# Of the half-t prior on a block's SD. Its tail lets the data overrule the scale, and it still has
# a variance.
SD_PRIOR_DF = 4

# The scales of those half-t priors for blocks of the mean, in SDs of the response

# Judgments: areas and clusters often hold much of the variance, so they are shrunk only weakly.
# Outside the automatic model and logistic parts, the area effects have the paper's flat prior.
AREA_EFFECT_PRIOR_SCALE = 0.5
CLUSTER_EFFECT_PRIOR_SCALE = 0.5
# Judgments: a smaller scale costs less where the feature is absent, and a larger one follows a
# strong feature sooner. Each block's columns have a total variance of about 1, so one value serves.
# Under "Terms", docs/evidence.md measures the gain and the cost.
EFFECT_PRIOR_SCALE = 0.2
SMOOTH_PRIOR_SCALE = 0.2
INTERACTIONS_PRIOR_SCALE = 0.2
AREA_MEANS_PRIOR_SCALE = 0.2
AREA_INTERACTIONS_PRIOR_SCALE = 0.2
# The same judgment, for each SD of the column within areas. For the fitted value, it is a share of
# the common slope.
AREA_SLOPE_PRIOR_SCALE = 0.3
# Space and time. The usual judgment for a term. A large trend is well measured, and overrules it.
COMMON_TREND_PRIOR_SCALE = 0.2
NEIGHBOURS_PRIOR_SCALE = 0.2
SURFACE_PRIOR_SCALE = 0.2
SHARED_TRENDS_PRIOR_SCALE = 0.2
# Judgments: areas and slopes change much less than they differ.
AREA_TRENDS_PRIOR_SCALE = 0.1
DRIFTING_SLOPES_PRIOR_SCALE = 0.1

# Tuned. For a yes/no, a count or categories, the automatic model takes this in place of the
# response's SD. A unit then says so little that wider priors add more noise than the terms remove.
# The SDs of the areas and the clusters get a scale of 0.2, and pass 1 with a chance of 0.7%. That
# is near the usual penalised-complexity prior. A smaller value made intervals too short.
AUTOMATIC_LINK_PRIOR_UNIT = 0.4

# The scales for blocks of the errors' log SD, in which 0.2 is a factor of about 1.2

# A judgment: a few units say little about an area's spread, so only clear evidence should move it.
AREA_SPREAD_PRIOR_SCALE = 0.2
# A judgment: inequality changes slowly.
DRIFTING_SPREAD_PRIOR_SCALE = 0.1
# Judgments, for each SD of a column: one that the user names is more likely to matter than one of
# all the design's.
NAMED_SPREAD_PRIOR_SCALE = 0.25
DESIGN_SPREAD_PRIOR_SCALE = 0.1
# The SD of a normal prior, since one coefficient cannot show a variance. A judgment: it is wide,
# because spread often changes with the level.
FITTED_SPREAD_PRIOR_SD = 0.5

# The regression

# In SDs of the response: the SD of a proper prior on the intercept, or on every coefficient of a
# formula without one. A judgment: wide enough to leave the level to the data.
INTERCEPT_PRIOR_SDS = 5.0

# The soft bounds on the narrow error variance, where the priors are proper

# Tuned. Times the residuals' variance and the root of the units beyond UNITS_WITHOUT_SPIKE_FLOOR.
# It holds a mixture's narrow variance above about a fifth of the residuals', which removes the mode
# with a spike on responses that the covariates fix almost exactly.
SPIKE_FLOOR_FACTOR = 0.067
# Tuned. A smaller sample's chains pass between the modes, and a floor only blunts a true mixture:
# it cost 7% of the accuracy with 40% contamination in 160 units.
UNITS_WITHOUT_SPIKE_FLOOR = 500
# A judgment: with fewer degrees of freedom, the residuals' variance is too noisy to set a floor.
SPIKE_FLOOR_LEAST_DF = 50
# A share of each column's sum of squares. It only makes the regression behind those residuals
# solvable, since columns that are constant within areas vanish from it.
SPIKE_FLOOR_RIDGE = 1e-6
# Shares of the response's variance, which make the prior proper at both ends. Judgments: errors
# seldom have under a hundredth of the response's SD, and should not have over twice it.
VARIANCE_FLOOR_SHARE = 1e-4
VARIANCE_CEILING_SHARE = 4

# The least rounding error of any response, as an SD

# Tuned. A share of the residuals' robust SD: enough that an exact fit gains nothing, while it adds
# only a 400th to the errors' variance.
LEAST_ROUNDING_RESIDUAL_SHARE = 0.05
# A share of the response's SD, for when the residuals all but vanish. A judgment: it need only keep
# the variance above 0.
LEAST_ROUNDING_RESPONSE_SHARE = 1e-4

# Categories

# A category's area effects are regressed on those of the more common categories. This is the prior
# SD of the slopes, taken together. A judgment: every log odds has the same reference, so a slope of
# a half is what unrelated categories would give, and one of 2 would be surprising.
CATEGORY_SLOPES_PRIOR_SD = 1.0

# Counts

# An exposure of 0 counts as this, which keeps its log finite and its expected count at 0.
LEAST_EXPOSURE = 1e-100
