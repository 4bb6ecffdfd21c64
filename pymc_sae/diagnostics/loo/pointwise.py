"""The log likelihood of each unit, cluster or area, on the response's original scale."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import BLOCK_VALUES, Floats, Ints, blocks, members, stream
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.loo.importance import integrate_own_effects
from pymc_sae.diagnostics.loo.quadrature_kernel import mixture_terms, normal_terms
from pymc_sae.diagnostics.loo.unit_quadrature_kernel import mixture_unit_terms
from pymc_sae.errors import DataError
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.contract import Draws, some_draws
from pymc_sae.structure.model import PartSample

# In a larger group one unit barely moves the effect, so importance sampling needs no help.
_MOST_INTEGRATED_UNITS = 50


class Terms(NamedTuple):
    """Log densities, as (term, draw)."""

    density: Floats
    powered: Floats  # as they entered the posterior, with any weights and rounding variance


def group_rows(data: Survey, kind: str) -> list[Ints]:
    """List the rows of each area or cluster, the unsampled areas included."""
    if kind == "area":
        return members(data.units.area, len(data.areas.n))
    if data.clusters is None or data.units.cluster is None:
        raise DataError("To leave out clusters, name their column with cluster= in prepare.")
    return members(data.units.cluster, len(data.clusters))


def log_jacobians(data: Survey, rows: Ints) -> Floats:
    """Give what takes some units' log densities to the response's original scale."""
    jacobian = data.response.log_jacobian(data.units.raw[rows])
    return np.where(np.isfinite(jacobian), jacobian, 0)  # compare refuses those that are not


class Pointwise:
    """Evaluates the terms under a set of draws, a block at a time."""

    def __init__(self, data: Survey, spec: ModelSpec, draws: Draws, held_out: bool = False) -> None:
        self._structure, self._held_out = spec.structure, held_out
        self._integrate = not spec.altered  # a user's term may involve the effects
        self._draws = {name: draws.flat(name) for name in spec.structure.variables}
        self._count = len(self._draws["beta"])
        self._samples = spec.structure.on_sample(data)
        self._errors = [own.part.law.errors(self._draws.__getitem__) for own in self._samples]
        self._innermost = "area" if data.clusters is None else "cluster"
        self._groups, self._n = group_rows(data, self._innermost), len(data.units.y)
        self._group_of = data.units.area if data.units.cluster is None else data.units.cluster
        self._jacobian = np.zeros(self._n)
        if spec.structure.amount is not None:
            self._jacobian[self._samples[0].rows] = log_jacobians(data, self._samples[0].rows)
        self._powers = np.ones(self._n) if data.units.power is None else data.units.power
        self._is_rounded = data.units.blur is not None
        self._block = BLOCK_VALUES // (4 * self._count)

    def _pieces(self, rows: Ints) -> Iterator[tuple[Ints, PartSample, Floats]]:
        """Yield each part on some sorted rows: which of them it has, those units, and its law."""
        for sample, errors in zip(self._samples, self._errors, strict=True):
            at = np.minimum(np.searchsorted(sample.rows, rows), len(sample.rows) - 1)
            if (held := np.flatnonzero(sample.rows[at] == rows)).size:
                yield held, sample.take(at[held]), errors

    def _conditional(self, sample: PartSample, errors: Floats) -> Floats:
        units = sample.units(self._draws.__getitem__)
        return sample.part.law.log_likelihood(units, errors[:, None]).T

    def _without_rounding(self, sample: PartSample, errors: Floats) -> Floats:
        """Give what takes the likelihood's terms to a proper density, given every coefficient.

        The rounding variance is a penalty, under which a term integrates to less than 1.
        """
        units, law = sample.units(self._draws.__getitem__), sample.part.law
        exact = units._replace(blur=np.zeros_like(units.blur))
        return (
            law.log_likelihood(exact, errors[:, None]) - law.log_likelihood(units, errors[:, None])
        ).T

    def _terms(self, rows: Ints, fitted: Floats) -> Terms:
        """Complete the likelihood's terms of some units."""
        fitted = fitted + self._jacobian[rows, None]
        density = fitted
        for held, sample, errors in self._pieces(rows):
            if sample.part.law.variances and sample.blur.any():
                density = fitted.copy()
                density[held] += self._without_rounding(sample, errors)
        return Terms(
            density, self._powers[rows, None] * fitted if self._structure.weighted else fitted
        )

    def given_effects(self, rows: Ints) -> Terms:
        """Give some units' terms, conditional on every coefficient."""
        fitted = np.zeros((len(rows), self._count))
        for held, sample, errors in self._pieces(rows):
            fitted[held] += self._conditional(sample, errors)
        return self._terms(rows, fitted)

    def for_arviz(self, terms: Terms, rows: Ints) -> Floats:
        """Give the one array that ArviZ takes for both the densities and the importance weights."""
        return self._powers[rows, None] * terms.density

    def _quadrature(self, sample: PartSample, errors: Floats, by_unit: bool) -> Floats:
        """Integrate out the effect of one whole innermost group."""
        k, results = int(self._innermost == "cluster"), []
        block = sample.part.mean.indexed[k]
        for some in blocks(self._count, BLOCK_VALUES // (4 * len(sample.y))):
            units = sample.units(some_draws(self._draws, some), block)
            log_sd = np.broadcast_to(units.log_sd, (len(units.log_sd), len(sample.y)))
            r, inverse, blur = units.y - units.fitted, np.exp(-2 * log_sd), np.array(units.blur)
            between, law = self._draws[block.variance][some], errors[some]
            if sample.part.law.is_mixture:
                start = self._draws[block.name][some, sample.mean.codes[0, k]].copy()
                if by_unit:
                    each = mixture_unit_terms(r, inverse, blur, between, law, start)
                else:
                    whole = mixture_terms(r, inverse, blur, between, law, False, start)[0]
            else:
                whole, each = normal_terms(r, inverse, blur, between, law, by_unit)
            results.append(each - log_sd.T if by_unit else (whole - log_sd.sum(axis=1))[None])
        return np.concatenate(results, axis=1)

    def of_units(self, rows: Ints) -> Terms:
        """Give the terms of some units of one area, or of one cluster if there are clusters."""
        group = self._groups[self._group_of[rows[0]]]
        if not self._integrate or self._structure.weighted or len(group) > _MOST_INTEGRATED_UNITS:
            return self.given_effects(rows)
        if self._held_out and self._is_rounded:  # the correction below needs the unit's posterior
            return self.given_effects(rows)
        density = np.zeros((len(group), self._count))
        for held, sample, errors in self._pieces(group):
            if sample.part.law.variances:
                density[held] += self._quadrature(sample, errors, by_unit=True)
            else:  # one yes or no barely moves anything
                density[held] += self._conditional(sample, errors)
        # Averaged over the effect's posterior, the correction at a drawn effect is the exact one.
        return self._terms(rows, density[np.searchsorted(group, rows)])

    def of_group(self, rows: Ints) -> Terms:
        """Give the term of one whole area or cluster, as (1, draw)."""
        if not self._integrate:
            parts = (self.given_effects(rows[some]) for some in blocks(len(rows), self._block))
            return Terms(*np.sum([np.sum(own, axis=1, keepdims=True) for own in parts], axis=0))
        total = np.full((2, 1, self._count), self._jacobian[rows].sum())
        for _, sample, errors in self._pieces(rows):
            if self._structure.is_plain:
                total += self._quadrature(sample, errors, by_unit=False)
            else:
                whole = next(own for own in self._samples if own.part is sample.part)
                rng = np.random.default_rng(stream(0, "own effects", len(rows)))
                total[:, 0] += integrate_own_effects(
                    sample, whole, self._draws, errors, rng, from_posterior=not self._held_out
                )
        return Terms(*total)

    def unit_blocks(self) -> list[Ints]:
        """Split the rows into blocks that `of_units` takes."""
        size = max(self._block, _MOST_INTEGRATED_UNITS)
        return [rows[block] for rows in self._groups for block in blocks(len(rows), size)]

    def all_units(self) -> Floats:
        """Give every unit's terms for ArviZ at once, as (draw, unit). For small samples only."""
        terms, pieces = np.empty((self._count, self._n)), self.unit_blocks()
        results: Iterator[Terms] = map_on_threads(self.of_units, pieces)
        for rows, values in zip(pieces, results, strict=True):
            terms[:, rows] = self.for_arviz(values, rows).T
        return terms
