"""Covariates that move from one period to the next.

Their slopes are learned mostly from how areas differ, and may not hold for how an area changes. So
the model learns what share of their moves carries through to the area's value.

Where an area's units are replaced between periods, their mean covariates move by chance, as their
mean response does. The regression then follows that part of the response's move, so a finite
population's value must not be given it a second time.
"""

import numpy as np

from pymc_sae._runtime.arrays import Floats, sum_by
from pymc_sae.data.periods.panel import Periods
from pymc_sae.data.regression.robust import winsorised

MOVES = "moves of the covariates"  # the design column. Its coefficient is that share less 1


def moves(periods: Periods, predicted: Floats) -> Floats:
    """Take its period's mean, then its place's, from what the covariates predict for an area."""
    period = periods.of_area
    period_means = sum_by(period, predicted, len(periods.labels)) / np.bincount(period)
    departures = predicted - period_means[period]
    return departures - periods.lasting(departures)


def turnover(periods: Periods, moved: Floats, chance_variance: Floats) -> float:
    """Give the variance of the steps in those moves, over what chance alone would give the values.

    The arrays are by area, on the model's scale. The second is NaN where there is no estimate.
    """
    step_variance = chance_variance[1:] + chance_variance[:-1]
    is_step = (np.diff(periods.place_of_area) == 0) & np.isfinite(step_variance)
    if not is_step.any():
        return 0.0
    standardised = np.diff(moved)[is_step] / np.sqrt(step_variance[is_step])
    return float(np.mean(winsorised(standardised) ** 2))
