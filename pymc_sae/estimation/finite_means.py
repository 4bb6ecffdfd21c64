"""Finite-population means from area means alone, for an untransformed response."""

import numpy as np
from scipy import sparse

from pymc_sae._runtime.arrays import Floats, Ints, stream, sum_by
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.estimation.sample_errors import SampleErrors
from pymc_sae.sampling.run import Run
from pymc_sae.structure.population import area_rows


def can_predict_from_means(run: Run) -> bool:
    """Tell whether the fit has all that `finite_means` needs, and no census to use instead."""
    data = run.data
    sized = not np.isnan(data.areas.size).any()
    return sized and not data.has_census and data.response.kind == "identity"


def _fitted_totals(run: Run, rows: Ints) -> Floats:
    """Sum the fitted values of some sampled units by area, less any cluster effects."""
    sample, area, count = (
        run.samples[0].take(rows),
        run.data.units.area[rows],
        len(run.data.areas.n),
    )
    mean, design = sample.part.mean, sample.mean
    totals = mean.coefficients(run.draws.flat) @ sum_by(area, design.x, count).T
    for k, block in enumerate(mean.indexed):
        if block is not sample.part.clusters:
            entries = design.multipliers[:, k], (area, design.codes[:, k])
            totals += (
                sparse.csr_array(entries, (count, block.size)) @ run.draws.flat(block.name).T
            ).T
    return totals


def _spreads(run: Run) -> tuple[Floats, Floats]:
    """Give each area's mean of the errors' SD factor and of its square, as (draw, area).

    Its log is known at the area's mean covariates. The sample shows how it varies about that.
    """
    sample, data = run.samples[0], run.data
    spread = sample.part.spread
    if not spread.blocks:
        return np.ones((1, len(data.areas.n))), np.ones((1, len(data.areas.n)))
    of_areas = spread.design(area_rows(data, run.structure.added))
    centres = spread.evaluate(of_areas, run.draws.flat)
    within = (sample.spread.x - of_areas.x[data.units.area]) @ spread.coefficients(
        run.draws.mean_of
    )[0]
    return np.exp(centres) * np.exp(within).mean(), np.exp(2 * centres) * np.exp(2 * within).mean()


def finite_means(run: Run, errors: SampleErrors | None) -> Floats:
    """Give (draw, area) means: the observed units as they are, and the rest predicted."""
    areas, units, draws = run.data.areas, run.data.units, run.draws
    rows = np.lexsort((units.y, units.area))  # so that the rounding ignores the table's order
    rows = rows[~np.isin(rows, errors.set_aside[0])] if errors else rows
    count, clusters = len(areas.n), run.structure.main.clusters
    unobserved = areas.size - np.bincount(units.area[rows], minlength=count)
    observed = sum_by(units.area[rows], units.y[rows], count)
    with single_threaded_blas:
        rest = areas.size * draws.flat("theta") - _fitted_totals(run, rows)
        factor, square = _spreads(run)
    if errors:
        mean, variance = errors.moments(draws, draws.spaced(None))
        rest += unobserved * factor * mean

    rng = np.random.default_rng(stream(run.settings.seed, "finite means"))
    narrow, wide, weight = run.errors().T
    between = draws.flat(clusters.variance) if clusters else 0.0
    for area in areas.by_label:
        if not errors:
            trials = max(round(unobserved[area]), 1)
            share = rng.binomial(trials, weight) / trials
            variance = share * narrow + (1 - share) * wide
        total = unobserved[area] * (square[:, area] * variance + between)
        rest[:, area] += np.sqrt(total) * rng.standard_normal(len(rest))
    least, most = (np.where(unobserved > 0, end, 0) * unobserved for end in run.structure.limits)
    return (observed + np.clip(rest, least, most)) / areas.size
