"""Finite-population means from area means alone, for an untransformed response."""

import math

import numpy as np
from scipy import sparse

from pymc_sae._runtime.arrays import Floats, Ints, stream, sum_by
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.estimation.prediction.streamed import Streamed, Values, in_pieces, kept_if_small
from pymc_sae.models.spec import gives_a_mean
from pymc_sae.sampling.run import Run
from pymc_sae.structure.families.symmetric import SymmetricErrors
from pymc_sae.structure.population import area_rows


def can_predict_from_means(run: Run) -> bool:
    """Tell whether the fit has all that `finite_means` needs, and no census to use instead."""
    return gives_a_mean(run.data) and not run.data.has_census


def _observed_rows(run: Run, errors: SampleErrors | None) -> Ints:
    """Return the sampled units whose responses count as known parts of the population."""
    if not run.data.has_units:
        return np.empty(0, np.intp)
    units = run.data.observations
    rows = np.lexsort((units.y, units.area))  # so that the rounding ignores the table's order
    if errors:
        return rows[~np.isin(rows, errors.set_aside)]
    return rows


def _sample_design_totals(run: Run, rows: Ints) -> dict[str, sparse.csr_array]:
    """Return, by block, the (area, coefficient) sums of the design over some sampled units.

    Cluster effects are left out, as they are from theta.
    """
    sample = run.samples[0].take(rows)
    area = run.data.observations.area[rows]
    n_areas = len(run.data.areas.n)
    blocks = sample.part.mean
    design = sample.mean

    totals = {}
    block_ends = np.cumsum([block.size for block in blocks.dense])[:-1]
    dense_totals = np.split(sum_by(area, design.x, n_areas), block_ends, axis=1)
    for dense, block_totals in zip(blocks.dense, dense_totals, strict=True):
        totals[dense.name] = sparse.csr_array(block_totals)
    for k, indexed in enumerate(blocks.indexed):
        shape = (n_areas, indexed.size)
        if indexed is sample.part.clusters:
            totals[indexed.name] = sparse.csr_array(shape)
        else:
            cells = (area, design.codes[:, k])
            totals[indexed.name] = sparse.csr_array((design.multipliers[:, k], cells), shape)
    return totals


def _unobserved_design_totals(run: Run, observed_rows: Ints) -> dict[str, sparse.csr_array]:
    """Return the same sums over the rest of the population."""
    sample_totals = _sample_design_totals(run, observed_rows)
    sizes = sparse.diags_array(run.data.areas.size.astype(float))
    return {
        name: sparse.csr_array(sizes @ area_means - sample_totals[name])
        for name, area_means in run.structure.theta_terms(run.data).items()
    }


def _spread_moments(run: Run) -> tuple[Floats, Floats]:
    """Return each area's mean of the errors' SD factor and of its square, as (draw, area).

    Its log is known at the area's mean covariates. The sample shows how it varies about that.
    """
    sample = run.samples[0]
    spread = sample.part.spread
    if not spread.blocks:
        ones = np.ones((1, len(run.data.areas.n)))
        return ones, ones
    area_design = spread.design(area_rows(run.data, run.structure.added))
    area_log_sd = spread.evaluate(area_design, run.draws.flat)
    centred_x = sample.spread.x - area_design.x[run.data.observations.area]
    deviations = centred_x @ spread.coefficients(run.draws.mean_of)[0]
    mean = np.exp(area_log_sd) * np.exp(deviations).mean()
    mean_square = np.exp(2 * area_log_sd) * np.exp(2 * deviations).mean()
    return mean, mean_square


class _FiniteMeans:
    """Draws areas' means: the observed units' total, plus a normal total for the rest."""

    def __init__(self, run: Run, errors: SampleErrors | None, as_unsampled: bool) -> None:
        self._run = run
        areas = run.data.areas
        units = run.data.observations
        draws = run.draws
        n_areas = len(areas.n)

        rows = np.empty(0, np.intp) if as_unsampled else _observed_rows(run, errors)
        self._n_unobserved = areas.size - np.bincount(units.area[rows], minlength=n_areas)
        self._observed_totals = sum_by(units.area[rows], units.y[rows], n_areas)
        self._design_totals = _unobserved_design_totals(run, rows)
        with single_threaded_blas:
            self._mean_spread, self._mean_square_spread = _spread_moments(run)
        self._sample_moments = None
        if errors:
            fitted = errors.run.draws
            self._sample_moments = errors.moments(fitted, fitted.spaced(None), pooled=as_unsampled)
        self._family_draws = {name: draws.flat(name) for name in run.family.parameters}
        clusters = run.structure.main.clusters
        self._cluster_variance = draws.flat(clusters.variance) if clusters else 0.0

        self.n_draws = math.prod(draws.shape)
        self.pieces = in_pieces(areas.by_label, self.n_draws)

    def _expected_totals(self, areas: Ints) -> Floats:
        """Return the expected total of the unobserved units, as (area, draw)."""
        totals = self._run.draws.combined(self._design_totals, areas).T
        if self._sample_moments is not None:
            mean_error, _ = self._sample_moments
            if mean_error.shape[1] > 1:  # otherwise one column serves all areas
                mean_error = mean_error[:, areas]
            totals += (self._n_unobserved[areas] * self._mean_spread[:, areas] * mean_error).T
        return totals

    def _variance_of_total(self, area: int, rng: np.random.Generator) -> Floats:
        """Return the variance of the total of an area's unobserved units, by draw."""
        n_unobserved = self._n_unobserved[area]
        if self._sample_moments is not None:
            _, error_variance = self._sample_moments
        else:
            family = self._run.family
            assert isinstance(family, SymmetricErrors)
            error_variance = family.mean_variance(rng, n_unobserved, self._family_draws)
        unit_variance = self._mean_square_spread[:, area] * error_variance + self._cluster_variance
        return n_unobserved * unit_variance

    def _limit_of_totals(self, unit_limit: float, areas: Ints) -> Floats:
        n_unobserved = self._n_unobserved[areas]
        # An infinite limit times no units must be 0.
        return np.where(n_unobserved > 0, unit_limit, 0) * n_unobserved

    def _generator(self, piece: int) -> np.random.Generator:
        position = () if piece == 0 else (piece,)
        seed = stream(self._run.settings.seed, "finite means", *position)
        return np.random.Generator(np.random.PCG64(seed))

    def of_piece(self, piece: int) -> Floats:
        """Draw the (draw, area) means of one of the ``pieces``."""
        areas = self.pieces[piece]
        rng = self._generator(piece)
        totals_by_area = self._expected_totals(areas)
        for area, area_totals in zip(areas, totals_by_area, strict=True):
            sd = np.sqrt(self._variance_of_total(area, rng))
            area_totals += sd * rng.standard_normal(len(area_totals))

        totals = totals_by_area.T
        unit_least, unit_most = self._run.structure.limits
        least = self._limit_of_totals(unit_least, areas)
        most = self._limit_of_totals(unit_most, areas)
        if np.isfinite([least, most]).any():
            np.clip(totals, least, most, out=totals)
        totals += self._observed_totals[areas]
        return np.divide(totals, self._run.data.areas.size[areas], out=totals)


def finite_means(run: Run, errors: SampleErrors | None, *, as_unsampled: bool = False) -> Values:
    """Return (draw, area) means: the observed units as they are, and the rest predicted.

    If the areas are taken ``as_unsampled``, every unit is predicted, with errors that all share.
    """
    means = _FiniteMeans(run, errors, as_unsampled)
    return kept_if_small(Streamed(means.n_draws, means.pieces, means.of_piece))
