"""What unequally weighted units are worth, counted in equally weighted ones."""

from pymc_sae._runtime.arrays import Floats, Ints, sum_by


def unit_worths(area: Ints, weights: Floats, n_areas: int) -> Floats:
    """Scale the weights so that each area's sum to Kish's effective sample size."""
    sums, squares = (sum_by(area, own, n_areas)[area] for own in (weights, weights**2))
    return weights * sums / squares
