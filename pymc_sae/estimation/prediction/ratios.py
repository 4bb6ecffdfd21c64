"""Shares and rates, from the averages that a pass over the census gives."""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.estimation.grouping import Grouping
from pymc_sae.estimation.targets.measures import NUMBER, PER_EXPOSURE, quotient
from pymc_sae.estimation.targets.target import Target


class Ratio(NamedTuple):
    """A ratio's two parts, as averages over each group's units. They broadcast to (draw, group)."""

    numerator: Floats
    denominator: Floats

    @property
    def values(self) -> Floats:
        """The ratio, which is NaN where the denominator is 0."""
        return quotient(self.numerator, self.denominator)

    def combined(self, weights: Floats) -> Floats:
        """Return the ratio for larger groups, given the (group, larger group) population shares."""
        return quotient(self.numerator @ weights, self.denominator @ weights)


def _counted_and_others(target: Target, averages: list[Floats]) -> tuple[Floats, Floats]:
    """Return the population's shares that a share counts, and that its denominator has besides."""
    codes = target.codes
    assert codes is not None
    if codes.levels is not None:
        (mean,) = averages
        return codes.indicator(codes.counted, mean), codes.indicator(codes.others, mean)
    nobody = np.zeros_like(averages[0])
    n_counted = len(codes.counted)
    return sum(averages[:n_counted], nobody), sum(averages[n_counted:], nobody)


def ratio_of(target: Target, averages: list[Floats], groups: Grouping) -> Ratio:
    """Return the parts of a rate, or of a share among some, from the target's averages."""
    if target.kind == PER_EXPOSURE:
        assert groups.exposure is not None
        (mean,) = averages
        return Ratio(mean, groups.exposure / groups.mass)
    counted, others = _counted_and_others(target, averages)
    return Ratio(counted, counted + others)


def share_of_everyone(
    target: Target, averages: list[Floats], groups: Grouping, is_discrete: bool
) -> Floats:
    """Return a share with no ``among``, or the number of units that it stands for."""
    shares, _ = _counted_and_others(target, averages)
    if is_discrete:  # only rounding takes it out of range. The verdict reports a linear model's
        shares = np.clip(shares, 0, 1)
    return shares * groups.mass if target.kind == NUMBER else shares
