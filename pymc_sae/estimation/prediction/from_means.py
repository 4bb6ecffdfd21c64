"""Finite-population means from area means alone, for an untransformed response."""

import numpy as np
from scipy import sparse

from pymc_sae._runtime.arrays import Floats, Ints, stream, sum_by
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.estimation.prediction.streamed import Streamed, Values, in_pieces, kept_if_small
from pymc_sae.models.spec import gives_a_mean
from pymc_sae.sampling.run import Run
from pymc_sae.structure.population import area_rows


def can_predict_from_means(run: Run) -> bool:
    """Tell whether the fit has all that `finite_means` needs, and no census to use instead."""
    return gives_a_mean(run.data) and not run.data.has_census


def _fitted_totals(run: Run, rows: Ints) -> dict[str, sparse.csr_array]:
    """Give, by block, what takes it to the sums by area of some sampled units' fitted values.

    Cluster effects are left out, as they are from theta.
    """
    sample, area = run.samples[0].take(rows), run.data.units.area[rows]
    mean, design, count = sample.part.mean, sample.mean, len(run.data.areas.n)
    ends = np.cumsum([block.size for block in mean.dense])[:-1]
    sums = np.split(sum_by(area, design.x, count), ends, axis=1)
    totals = {
        block.name: sparse.csr_array(own) for block, own in zip(mean.dense, sums, strict=True)
    }
    for k, block in enumerate(mean.indexed):
        entries = design.multipliers[:, k], (area, design.codes[:, k])
        is_counted = block is not sample.part.clusters
        totals[block.name] = sparse.csr_array(entries, (count, block.size)) * is_counted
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


def finite_means(run: Run, errors: SampleErrors | None) -> Values:
    """Give (draw, area) means: the observed units as they are, and the rest predicted."""
    areas, units, draws = run.data.areas, run.data.units, run.draws
    rows = np.lexsort((units.y, units.area))  # so that the rounding ignores the table's order
    rows = rows[~np.isin(rows, errors.set_aside)] if errors else rows
    count, clusters = len(areas.n), run.structure.main.clusters
    unobserved = areas.size - np.bincount(units.area[rows], minlength=count)
    observed = sum_by(units.area[rows], units.y[rows], count)
    seen, sizes = _fitted_totals(run, rows), sparse.diags_array(areas.size.astype(float))
    unseen = {
        name: sparse.csr_array(sizes @ matrix - seen[name])
        for name, matrix in run.structure.theta_terms(run.data).items()
    }
    with single_threaded_blas:
        factor, square = _spreads(run)
    if errors:
        mean, sample_variance = errors.moments(draws, draws.spaced(None))
    narrow, wide, weight = np.ascontiguousarray(run.errors().T)
    between = draws.flat(clusters.variance) if clusters else 0.0
    least, most = (np.where(unobserved > 0, end, 0) * unobserved for end in run.structure.limits)
    pieces = in_pieces(areas.by_label, len(weight))

    def of_piece(number: int) -> Floats:
        own = pieces[number]
        rest = draws.combined(unseen, own).T
        if errors:
            rest += (
                unobserved[own] * factor[:, own] * mean[:, own if mean.shape[1] > 1 else [0]]
            ).T
        position = (number,) if number else ()
        bits = np.random.PCG64(stream(run.settings.seed, "finite means", *position))
        rng = np.random.Generator(bits)
        for area, row in zip(own, rest, strict=True):
            if errors:
                variance = sample_variance
            elif not run.law.is_mixture:
                variance = narrow
                bits.advance(len(row))  # as the binomial would, so saved fits keep their estimates
            else:
                trials = max(round(unobserved[area]), 1)
                share = rng.binomial(trials, weight) / trials
                variance = share * narrow + (1 - share) * wide
            total = unobserved[area] * (square[:, area] * variance + between)
            row += np.sqrt(total) * rng.standard_normal(len(row))
        means = rest.T
        if np.isfinite([least[own], most[own]]).any():
            np.clip(means, least[own], most[own], out=means)
        means += observed[own]
        means /= areas.size[own]
        return means

    return kept_if_small(Streamed(len(weight), pieces, of_piece))
