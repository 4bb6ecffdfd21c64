"""Drawing the sum over a cell's units, at a cost that does not grow with their number.

A few units are simulated. If m of them stand for n, and a unit's value g has the expectation E,

    sum = n E + sqrt(n / m) * (the sum of g - E over the m units).

That has the mean and the variance of the sum of n units, and its covariance with any other such
sum. It is n times an average of E and the units' values, so it stays within their range. The number
of units under a poverty line is a binomial count instead.
"""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae.constants.cells import SIMULATED_UNITS
from pymc_sae.estimation.prediction.census.cell_distribution import CellDistribution
from pymc_sae.estimation.targets.measures import unit_values
from pymc_sae.structure.families.count_quantiles import binomial_quantiles
from pymc_sae.structure.families.noise import Noise


class Summand(NamedTuple):
    """What a target adds up, in some cells."""

    kind: str
    argument: Floats  # each cell's line, or other argument
    threshold: Floats | None  # a poverty rate's line, on the model's scale

    def take(self, cells: Ints) -> "Summand":
        """Keep some cells."""
        threshold = None if self.threshold is None else self.threshold[cells]
        return Summand(self.kind, self.argument[cells], threshold)

    def of_units(self, n_units: Floats, y: Floats) -> Floats:
        """Return the sum over so many units with one response."""
        return _times(n_units, unit_values(self.kind, self.argument, y))


def _times(n_units: Floats, values: Floats) -> Floats:
    """Multiply, but give 0 for no units even where their value is infinite or undefined."""
    return np.where(n_units > 0, n_units * values, 0.0)


def _whole_unit_sums(
    distribution: CellDistribution, summands: list[Summand], n_units: Floats, noise: Noise
) -> Floats:
    """Draw (summand, draw, cell) sums over whole numbers of units, none of them at a hurdle."""
    n_in_tails = binomial_quantiles(noise.uniform(), n_units, 2 * distribution.tail_chance)
    n_in_tails = np.minimum(n_in_tails, SIMULATED_UNITS - 1)
    n_between = n_units - n_in_tails
    n_simulated_between = np.minimum(n_units, SIMULATED_UNITS) - n_in_tails
    scaling = np.sqrt(n_between / np.maximum(n_simulated_between, 1))

    sums = np.zeros((len(summands), *n_units.shape))
    for unit in range(SIMULATED_UNITS):
        is_in_tail = unit < n_in_tails  # such a unit stands for itself alone
        y = distribution.draw(noise, is_in_tail)
        weight = np.where(is_in_tail, 1.0, scaling) * (unit < n_units)
        for total, summand in zip(sums, summands, strict=True):
            total += summand.of_units(weight, y)

    is_partly_simulated = n_units > SIMULATED_UNITS
    n_at_expectation = is_partly_simulated * (n_between - scaling * n_simulated_between)
    integrated = [k for k, summand in enumerate(summands) if summand.threshold is None]
    if integrated:
        kinds = [summands[k].kind for k in integrated]
        arguments = np.array([summands[k].argument for k in integrated])
        sums[integrated] += _times(n_at_expectation, distribution.expected_values(kinds, arguments))

    levels = noise.uniform()  # the same for every line, so a higher line never has fewer poor
    for k, summand in enumerate(summands):
        if summand.threshold is not None:
            chance = distribution.chance_below(summand.threshold)
            n_poor = binomial_quantiles(levels, n_units, chance)
            sums[k] = np.where(is_partly_simulated, n_poor, sums[k])
    return sums


def cell_sums(
    distribution: CellDistribution,
    summands: list[Summand],
    counts: Floats,
    chance_above: Floats | None,
    noise: Noise,
) -> Floats:
    """Draw (summand, draw, cell) sums. ``chance_above`` is that of passing the hurdle, if any.

    The fraction in a count is one further unit, with that weight.
    """
    shape = distribution.location.shape
    fraction, n_whole = np.modf(counts)
    n_above = np.broadcast_to(n_whole, shape)
    if chance_above is not None:
        n_above = binomial_quantiles(noise.uniform(), n_whole, chance_above)
    sums = _whole_unit_sums(distribution, summands, n_above, noise)

    zero = np.full(len(counts), distribution.structure.levels[0])
    if chance_above is not None:
        for total, summand in zip(sums, summands, strict=True):
            total += summand.of_units(n_whole - n_above, zero)

    if fraction.any():
        is_in_tail = noise.uniform() < 2 * distribution.tail_chance
        y = distribution.draw(noise, is_in_tail)
        if chance_above is not None:
            y = np.where(noise.uniform() < chance_above, y, zero)
        for total, summand in zip(sums, summands, strict=True):
            total += summand.of_units(fraction, y)
    return sums
