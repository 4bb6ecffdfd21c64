"""How far a failed model check moves the estimates. A large sample finds faults that do not."""

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae.constants.verdict import (
    EFFECT_SIZE_BANDS,
    EFFECT_SIZE_DRAWS,
    RELATIVE_SPREAD_OFFSET,
    SPREAD_CAP_QUANTILE,
)
from pymc_sae.diagnostics.checks.check import Check
from pymc_sae.sampling.run import Run
from pymc_sae.structure.families.base import FittedRows


def _units_at_posterior_mean(run: Run) -> tuple[FittedRows, Ints]:
    """Give the units at the posterior mean of every coefficient, and their areas."""
    sample = run.samples[0]
    return sample.fitted_rows(run.draws.mean_of), run.data.observations.area[sample.rows]


def _theta_sd(run: Run) -> Floats:
    """Give each area's posterior SD of theta."""
    _, sd = run.draws.take(run.draws.spaced(EFFECT_SIZE_DRAWS)).theta_moments()
    return sd


def _band_means(values: Floats, along: Floats) -> Floats:
    """Replace each value by the mean over units that are near it in ``along``."""
    ranks = pd.Series(along).rank().to_numpy()
    band = (ranks * EFFECT_SIZE_BANDS / (len(along) + 1)).astype(int)
    counts = np.bincount(band, minlength=EFFECT_SIZE_BANDS)
    means = sum_by(band, values, EFFECT_SIZE_BANDS) / counts.clip(1)
    return means[band]


def _between_area_sd(values: Floats, area: Ints) -> float:
    """Give the SD of the areas' population means of some values, free of sampling noise."""
    _, area = np.unique(area, return_inverse=True)
    counts = np.bincount(area)
    means = np.bincount(area, values) / counts
    within_variance = ((values - means[area]) ** 2).sum() / max(len(area) - len(counts), 1)
    between_variance = means.var() - within_variance * np.mean(1 / counts)
    return float(np.sqrt(max(between_variance, 0)))


def trend_shift(run: Run, check: Check) -> float:
    """Give a typical area's bias from a trend in the residuals, in its standard errors."""
    units, area = _units_at_posterior_mean(run)
    scores = run.family.scores(units, run.family.values(run.draws.mean_of))
    # A step of iterated least squares within each band gives the trend that the model misses.
    missed_trend = _band_means(scores.of_mean[0], check.along) / scores.information.mean()
    return _between_area_sd(missed_trend, area) / float(np.median(_theta_sd(run)[area]))


def spread_misfit(run: Run) -> tuple[float, float]:
    """Give the error in a typical area's log SD, and the shift it causes in standard errors."""
    units, area = _units_at_posterior_mean(run)
    sizes = np.abs(units.errors[0])
    sizes = np.minimum(sizes, np.quantile(sizes, SPREAD_CAP_QUANTILE))
    relative_spread = _band_means(sizes, units.fitted[0]) / sizes.mean()
    log_sd_error = _between_area_sd(np.log(relative_spread + RELATIVE_SPREAD_OFFSET), area)
    mean_absolute_error = np.mean(sizes * np.exp(units.log_sd[0]))
    standard_error = np.median(_theta_sd(run)[area])
    return log_sd_error, log_sd_error * float(mean_absolute_error / standard_error)


def area_shrinkage(run: Run, check: Check) -> float:
    """Give how far the most outlying area was shrunk, in its standard errors."""
    area = check.subject
    effect = run.draws.mean_of("v")[0, area]
    prior_variance = np.median(run.draws.flat("sigma2_v"))
    # The prior moves the area by its score, effect / prior variance, times the posterior variance.
    return float(abs(effect) * _theta_sd(run)[area] / prior_variance)


def unit_influence(run: Run, check: Check) -> float:
    """Give how far the most outlying unit drags its area, in that area's standard errors."""
    units, area = _units_at_posterior_mean(run)
    unit = check.subject
    scores = run.family.scores(units, run.family.values(run.draws.mean_of))
    # The unit moves its area by its score times the posterior variance.
    return float(abs(scores.of_mean[0, unit]) * _theta_sd(run)[area[unit]])
