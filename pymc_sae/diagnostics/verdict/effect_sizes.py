"""How far a failed model check moves the estimates. A large sample finds faults that do not."""

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae.diagnostics.checks.model_checks import Check
from pymc_sae.sampling.run import Run
from pymc_sae.structure.families.base import Units

_BANDS = 8


def _typical(run: Run) -> tuple[Units, Ints, Floats]:
    """Give the units at the posterior means, their areas, and each area's posterior SD of theta."""
    sample = run.samples[0]
    sd = run.draws.take(run.draws.spaced(400)).theta_moments()[1]
    return sample.units(run.draws.mean_of), run.data.units.area[sample.rows], sd


def _by_band(values: Floats, along: Floats) -> Floats:
    """Replace each value by the mean over units that are near it in ``along``."""
    band = (pd.Series(along).rank().to_numpy() * _BANDS / (len(along) + 1)).astype(int)
    return (sum_by(band, values, _BANDS) / np.bincount(band, minlength=_BANDS).clip(1))[band]


def _between_areas(values: Floats, area: Ints) -> float:
    """Give the SD of the areas' population means of some values, free of sampling noise."""
    area = np.unique(area, return_inverse=True)[1]
    counts = np.bincount(area)
    means = np.bincount(area, values) / counts
    within = ((values - means[area]) ** 2).sum() / max(len(area) - len(counts), 1)
    return float(np.sqrt(max(means.var() - within * np.mean(1 / counts), 0)))


def trend_shift(run: Run, check: Check) -> float:
    """Give a typical area's bias from a trend in the residuals, in its standard errors."""
    units, area, sd = _typical(run)
    score, curvature, _ = run.law.scores(units, run.law.errors(run.draws.mean_of))
    missed = _by_band(score[0], check.along) / curvature.mean()
    return _between_areas(missed, area) / float(np.median(sd[area]))


def spread_misfit(run: Run) -> tuple[float, float]:
    """Give how far a typical area's log SD is off, and how many standard errors that is worth."""
    units, area, sd = _typical(run)
    sizes = np.abs(units.errors[0])
    sizes = np.minimum(sizes, np.quantile(sizes, 0.98))
    missed = _between_areas(np.log(_by_band(sizes, units.fitted[0]) / sizes.mean() + 1e-3), area)
    return missed, missed * float(np.mean(sizes * np.exp(units.log_sd[0])) / np.median(sd[area]))


def area_pull(run: Run, check: Check) -> float:
    """Give how far the most outlying area was shrunk, in its standard errors."""
    sd, area = _typical(run)[2], check.subject
    effect, variance = run.draws.mean_of("v")[0, area], np.median(run.draws.flat("sigma2_v"))
    return float(abs(effect) * sd[area] / variance)


def unit_pull(run: Run, check: Check) -> float:
    """Give how far the most outlying unit drags its area, in that area's standard errors."""
    units, area, sd = _typical(run)
    score = run.law.scores(units, run.law.errors(run.draws.mean_of))[0][0]
    return float(abs(score[check.subject]) * sd[area[check.subject]])
