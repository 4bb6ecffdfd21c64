"""The constants of surveys that have several periods."""

# Jumps between one surveyed period and the next. All are judgments.

# Real levels seldom grow by half from one round to the next. A new currency is often worth about
# two of the old, and nominal values under high inflation should be deflated anyway.
SUSPECT_SIZE_RATIO = 1.5
# No real level grows so many times. A change of units by a power of ten is well beyond it.
IMPLAUSIBLE_SIZE_RATIO = 5.0
# A shift in the mean, in SDs of the units or of the areas' estimates. A swapped or shifted coding
# of a yes/no passes the first.
SUSPECT_UNIT_SHIFT_SDS = 1.0
SUSPECT_AREA_SHIFT_SDS = 3.0
# The standard errors ignore the design, and there may be many periods, so this is strict.
JUMP_STANDARD_ERRORS = 4.0
FEWEST_VALUES_FOR_A_JUMP = 5

# Who is sampled again

# A judgment: a cluster that really returns keeps at least this share of its effect's variance.
LEAST_LASTING_CLUSTER_SHARE = 0.5
# A judgment: with fewer, ignoring their correlation changes an interval by a few percent at most.
MANY_RETURNING_UNITS_SHARE = 0.25

# Changes

# A judgment. A relative change divides by the first period's value. If that is within three SDs
# of 0, a few draws would decide the ratio's mean, so its median is given.
LARGEST_CV_OF_A_DENOMINATOR = 1 / 3
