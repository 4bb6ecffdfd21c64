"""Effective sample sizes under unequal weights."""

from pymc_sae._runtime.arrays import Floats, Ints, sum_by


def effective_weights(area: Ints, weights: Floats, n_areas: int) -> Floats:
    """Scale the weights so that each area's sum to Kish's effective sample size."""
    sums = sum_by(area, weights, n_areas)[area]
    sums_of_squares = sum_by(area, weights**2, n_areas)[area]
    return weights * sums / sums_of_squares
