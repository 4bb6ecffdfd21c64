"""The log likelihood of each unit, cluster or area, on the response's original scale."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import SLICE_VALUES, Floats, Ints, members, slices, stream
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.constants.loo import LARGEST_UNINFLUENTIAL_MEAN_COUNT, MOST_INTEGRATED_UNITS
from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.loo.importance import integrate_group_effects
from pymc_sae.diagnostics.loo.quadrature import (
    Group,
    integrated,
    integrated_by_kernel,
    one_normal_row,
)
from pymc_sae.errors import DataError
from pymc_sae.models.engines import has_kernels
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.contract import Draws, some_draws
from pymc_sae.structure.families import Multinomial, NormalEstimates
from pymc_sae.structure.model import PartSample

_WORKING_ARRAYS = 4  # of (draw, unit) values, which share a slice's memory


class LogDensities(NamedTuple):
    """Log densities, as (term, draw)."""

    density: Floats  # proper, so that models can be compared
    as_fitted: Floats  # as they entered the posterior, with any weights and rounding variance


def group_rows(data: Survey, kind: str) -> list[Ints]:
    """List the rows of each area or cluster, the unsampled areas included."""
    if kind == "area":
        return members(data.observations.area, len(data.areas.n))
    data.require_unit_level("Leaving out clusters", 'Use loo("area").')
    if data.clusters is None or data.observations.cluster is None:
        raise DataError("To leave out clusters, name their column with cluster= in prepare.")
    return members(data.observations.cluster, len(data.clusters))


def require_independent_rows(data: Survey) -> None:
    """Refuse to leave out one of several estimates whose errors are correlated."""
    if data.error_correlation:
        raise DataError(
            "LOO needs independent sampling errors, and these data have correlation=. To compare "
            "models, prepare the data without it."
        )


def log_jacobians(data: Survey, rows: Ints) -> Floats:
    """Give the log Jacobians that take some units' densities to the response's original scale."""
    jacobian = data.response.log_jacobian(data.observations.raw[rows])
    return np.where(np.isfinite(jacobian), jacobian, 0)  # compare refuses those that are not


class Pointwise:
    """Evaluates the terms under a set of draws, a block at a time."""

    def __init__(self, data: Survey, spec: ModelSpec, draws: Draws, held_out: bool = False) -> None:
        units = data.observations
        self._structure = spec.structure
        self._held_out = held_out  # whether the draws were made without the rows asked for
        # A user's edit may involve the effects. A structured prior ties them together, and so do
        # categories.
        innermost = [part.clusters or part.areas for part in spec.structure.parts]
        are_independent = all(block.prior.is_independent for block in innermost)
        self._can_integrate = are_independent and not (spec.altered or spec.structure.categories)
        self._draws = {name: draws.flat(name) for name in spec.structure.variables}
        self._n_draws = math.prod(draws.shape)
        self._n_units = len(units.y)
        self._responses = units.raw
        if spec.structure.categories:
            self._samples = spec.structure.on_every_unit(data)
        else:
            self._samples = spec.structure.on_sample(data)
        self._has_small_counts = (
            spec.family.is_count and units.raw.mean() <= LARGEST_UNINFLUENTIAL_MEAN_COUNT
        )
        # The innermost groups: the clusters if there are any, and otherwise the areas.
        self._groups = group_rows(data, "area" if data.clusters is None else "cluster")
        self._group_of = units.area if units.cluster is None else units.cluster
        self._log_jacobian = np.zeros(self._n_units)
        if spec.family.has_errors:
            main_rows = self._samples[0].rows
            self._log_jacobian[main_rows] = log_jacobians(data, main_rows)
        self._likelihood_weight = (
            np.ones(self._n_units) if units.likelihood_weight is None else units.likelihood_weight
        )
        self._is_rounded = units.rounding_variance is not None
        self._units_per_block = SLICE_VALUES // (_WORKING_ARRAYS * self._n_draws)

    def _parts_on(self, rows: Ints) -> Iterator[tuple[Ints, PartSample]]:
        """Yield each part that has some of these sorted rows: where they are, and those units."""
        for sample in self._samples:
            in_sample = np.minimum(np.searchsorted(sample.rows, rows), len(sample.rows) - 1)
            positions = np.flatnonzero(sample.rows[in_sample] == rows)
            if positions.size:
                yield positions, sample.take(in_sample[positions])

    def _conditional(self, sample: PartSample) -> Floats:
        """Give one part's (unit, draw) log likelihood, given every coefficient."""
        family = sample.part.family
        draws = self._draws.__getitem__
        return family.log_likelihood(sample.fitted_rows(draws), family.values(draws)).T

    def _rounding_correction(self, sample: PartSample) -> Floats:
        """Give what takes the likelihood's terms to a proper density, given every coefficient.

        The rounding variance is a penalty, under which a term integrates to less than 1.
        """
        unrounded = sample._replace(rounding_variance=np.zeros_like(sample.rounding_variance))
        return self._conditional(unrounded) - self._conditional(sample)

    def _log_densities(self, rows: Ints, log_likelihood: Floats) -> LogDensities:
        """Apply the Jacobian, the rounding correction and the weights to some units' terms."""
        as_fitted = log_likelihood + self._log_jacobian[rows, None]
        density = as_fitted
        for positions, sample in self._parts_on(rows):
            if sample.part.family.has_errors and sample.rounding_variance.any():
                density = as_fitted.copy()
                density[positions] += self._rounding_correction(sample)
        if self._structure.weighted:
            as_fitted = self._likelihood_weight[rows, None] * as_fitted
        return LogDensities(density, as_fitted)

    def given_effects(self, rows: Ints) -> LogDensities:
        """Give some units' terms, conditional on every coefficient."""
        family = self._structure.main.family
        if isinstance(family, Multinomial):
            draws = self._draws.__getitem__
            log_odds = [sample.take(rows).fitted_rows(draws).fitted for sample in self._samples]
            category = self._structure.category_numbers(self._responses[rows])
            return self._log_densities(rows, family.joint_log_likelihood(category, log_odds).T)

        log_likelihood = np.zeros((len(rows), self._n_draws))
        for positions, sample in self._parts_on(rows):
            log_likelihood[positions] += self._conditional(sample)
        return self._log_densities(rows, log_likelihood)

    def for_arviz(self, terms: LogDensities, rows: Ints) -> Floats:
        """Give the one array that ArviZ takes for both the densities and the importance weights."""
        return self._likelihood_weight[rows, None] * terms.density

    def _quadrature(self, sample: PartSample, by_unit: bool) -> Floats:
        """Integrate out the effect of one whole innermost group."""
        family = sample.part.family
        block = sample.part.clusters or sample.part.mean.indexed[0]
        code = sample.mean.codes[0, sample.part.mean.indexed.index(block)]
        integrate = integrated_by_kernel if has_kernels(self._structure) else integrated
        if isinstance(family, NormalEstimates):
            integrate = one_normal_row
        draws_per_batch = SLICE_VALUES // (_WORKING_ARRAYS * len(sample.y))
        results = []
        for batch in slices(self._n_draws, draws_per_batch):
            draws = some_draws(self._draws, batch)
            group = Group(
                family,
                sample.fitted_rows(draws, without=block),
                family.values(draws),
                draws(block.variance) + block.prior.variance_beyond_shared(code),
                draws(block.name)[:, code],
            )
            results.append(integrate(group, by_unit))
        return np.concatenate(results, axis=1)

    def _integrates_unit_terms(self, group: Ints) -> bool:
        """Tell whether a group's effect is integrated out of its units' terms."""
        if not self._can_integrate or self._structure.weighted or self._has_small_counts:
            return False
        if self._held_out and self._is_rounded:  # the correction needs the unit's posterior
            return False
        return len(group) <= MOST_INTEGRATED_UNITS

    def of_units(self, rows: Ints) -> LogDensities:
        """Give the terms of some units of one area, or of one cluster if there are clusters."""
        group = self._groups[self._group_of[rows[0]]]
        if not self._integrates_unit_terms(group):
            return self.given_effects(rows)
        log_likelihood = np.zeros((len(group), self._n_draws))
        for positions, sample in self._parts_on(group):
            if sample.part.family.is_binary:  # one yes or no barely moves anything
                log_likelihood[positions] += self._conditional(sample)
            else:
                log_likelihood[positions] += self._quadrature(sample, by_unit=True)
        # Averaged over the effect's posterior, the correction at a drawn effect is the exact one.
        return self._log_densities(rows, log_likelihood[np.searchsorted(group, rows)])

    def _group_given_effects(self, rows: Ints) -> LogDensities:
        """Sum some units' conditional terms, a block of units at a time."""
        block_sums = [
            np.sum(self.given_effects(rows[block]), axis=1, keepdims=True)
            for block in slices(len(rows), self._units_per_block)
        ]
        density, as_fitted = np.sum(block_sums, axis=0)
        return LogDensities(density, as_fitted)

    def of_group(self, rows: Ints) -> LogDensities:
        """Give the term of one whole area or cluster, as (1, draw)."""
        if not self._can_integrate:
            return self._group_given_effects(rows)
        density = np.full((1, self._n_draws), self._log_jacobian[rows].sum())
        as_fitted = density.copy()
        for _, sample in self._parts_on(rows):
            if self._structure.is_nested_error:  # one effect, so quadrature serves
                term = self._quadrature(sample, by_unit=False)
                density += term
                as_fitted += term
            else:
                whole = next(each for each in self._samples if each.part is sample.part)
                rng = np.random.default_rng(stream(0, "own effects", len(rows)))
                part_density, part_as_fitted = integrate_group_effects(
                    sample, whole, self._draws, rng, from_posterior=not self._held_out
                )
                density += part_density
                as_fitted += part_as_fitted
        return LogDensities(density, as_fitted)

    def unit_blocks(self) -> list[Ints]:
        """Split the rows into blocks that `of_units` takes."""
        size = max(self._units_per_block, MOST_INTEGRATED_UNITS)
        return [rows[block] for rows in self._groups for block in slices(len(rows), size)]

    def all_units(self) -> Floats:
        """Give every unit's terms for ArviZ at once, as (draw, unit). For small samples only."""
        terms = np.empty((self._n_draws, self._n_units))
        blocks = self.unit_blocks()
        results: Iterator[LogDensities] = map_on_threads(self.of_units, blocks)
        for rows, block_terms in zip(blocks, results, strict=True):
            terms[:, rows] = self.for_arviz(block_terms, rows).T
        return terms
