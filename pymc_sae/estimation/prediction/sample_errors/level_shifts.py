"""Shifts of a linear predictor at which a model gives what a weighted sample does.

A family without errors has none to resample, so this is how the survey's weights reach it. If units
are sampled or respond according to a category alone, such a shift of the log odds is exact. Arrays
are (draw, unit), and ``shares`` are weights that sum to 1 in each draw.
"""

from collections.abc import Callable

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.prediction import (
    LEAST_UNSAMPLED_WEIGHT_SHARE,
    ODDS_SHIFT_FEWEST_STEPS,
    ODDS_SHIFT_LARGEST_STEP,
    ODDS_SHIFT_MOST_STEPS,
    ODDS_SHIFT_TOLERANCE,
)
from pymc_sae.structure.families import Family, Multinomial
from pymc_sae.structure.families.base import FittedRows

_LEAST_INFORMATION = 1e-12  # keeps Newton's steps finite where a category's chances round to 0


def weights_of_the_unsampled(weights: Floats, population_size: float) -> Floats:
    """Give how many other units each sampled one stands for.

    Where sampled units keep their responses, only those others are predicted.
    """
    in_units = weights * population_size / weights.sum()
    return np.maximum(in_units - 1, LEAST_UNSAMPLED_WEIGHT_SHARE * in_units)


def _solved(newton_step: Callable[[Floats], Floats], shape: tuple[int, int]) -> Floats:
    """Take Newton's steps from no shift, until they are small."""
    shifts = np.zeros(shape)
    for n_steps in range(1, ODDS_SHIFT_MOST_STEPS + 1):
        step = newton_step(shifts)
        size = np.abs(step).max(axis=1, keepdims=True)
        shifts += step / np.maximum(size / ODDS_SHIFT_LARGEST_STEP, 1)
        if n_steps >= ODDS_SHIFT_FEWEST_STEPS and size.max() < ODDS_SHIFT_TOLERANCE:
            break
    return shifts


def binary_shifts(family: Family, units: FittedRows, shares: Floats) -> Floats:
    """Return each draw's shift in log odds that gives the weighted share of ones."""
    if np.ptp(units.y) == 0:  # no finite shift gives a share of 0 or 1
        return np.zeros(len(shares))

    def newton_step(shift: Floats) -> Floats:
        scores = family.scores(units._replace(fitted=units.fitted + shift), {})
        score = (shares * scores.of_mean).sum(axis=1, keepdims=True)
        return score / (shares * scores.information).sum(axis=1, keepdims=True)

    return _solved(newton_step, (len(shares), 1))[:, 0]


def count_shifts(family: Family, units: FittedRows, shares: Floats) -> Floats:
    """Return each draw's shift in the log mean that gives the weighted mean count."""
    if not units.y.any():  # no finite shift gives a mean of 0
        return np.zeros(len(shares))
    expected = (shares * family.expected(units.fitted)).sum(axis=1)
    return np.log((shares * units.y).sum(axis=1) / expected)


def category_shifts(family: Multinomial, by_part: list[FittedRows], shares: Floats) -> Floats:
    """Return the (draw, part) shifts in log odds that give every category's weighted share."""
    observed = np.column_stack([(shares * units.y).sum(axis=1) for units in by_part])
    identity = np.eye(len(by_part))

    def newton_step(shifts: Floats) -> Floats:
        log_odds = [units.fitted + shifts[:, [k]] for k, units in enumerate(by_part)]
        chances = np.stack(family.chances(log_odds)[1:], axis=1)  # (draw, part, unit)
        weighted = chances * shares[:, None]
        expected = weighted.sum(axis=2)
        information = (expected[:, None] + _LEAST_INFORMATION) * identity
        information -= weighted @ chances.transpose(0, 2, 1)
        return np.linalg.solve(information, (observed - expected)[..., None])[..., 0]

    return _solved(newton_step, (len(shares), len(by_part)))
