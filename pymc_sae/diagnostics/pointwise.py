"""The log likelihood of each unit or area, a block at a time, on the response's original scale."""

from collections.abc import Iterator

import numpy as np

from pymc_sae._runtime.arrays import BLOCK_VALUES, Floats, Ints, blocks, members
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.integration import mixture_terms, normal_terms
from pymc_sae.models.spec import ModelSpec
from pymc_sae.sampling.contract import Draws

# In a larger area one unit barely moves v, so importance sampling needs no help.
_MOST_INTEGRATED_UNITS = 50


class Pointwise:
    """Evaluates the terms under a set of draws. Results are (term, draw)."""

    def __init__(self, data: Survey, spec: ModelSpec, draws: Draws) -> None:
        self._units, self._mixture = data.units, spec.law.is_mixture
        self._integrate = not spec.altered  # a user's term may involve v
        self._beta, self._v = draws.flat("beta"), draws.flat("v")
        self._sigma2_v, self._errors = draws.flat("sigma2_v"), spec.law.errors(draws.flat)
        self.rows_of = members(self._units.area, len(data.areas.n))
        jacobian = data.response.log_jacobian(self._units.raw)
        self._jacobian = np.where(np.isfinite(jacobian), jacobian, 0)  # compare refuses the rest
        self._block = BLOCK_VALUES // (4 * len(self._beta))

    def given_v(self, rows: Ints) -> Floats:
        """Give some units' terms, conditional on their areas' effects."""
        units, (narrow, wide, p) = self._units, self._errors.T
        square = (
            units.y[rows, None] - units.x[rows] @ self._beta.T - self._v[:, units.area[rows]].T
        ) ** 2
        terms = np.log(p) - 0.5 * (np.log(2 * np.pi * narrow) + square / narrow)
        if self._mixture:
            with np.errstate(divide="ignore"):
                terms = np.logaddexp(
                    terms, np.log1p(-p) - 0.5 * (np.log(2 * np.pi * wide) + square / wide)
                )
        return terms + self._jacobian[rows, None]

    def _integrated(self, area: int, by_unit: bool) -> tuple[Floats, Floats]:
        rows = self.rows_of[area]
        arguments = (
            self._units.y[rows],
            self._units.x[rows],
            self._beta,
            self._sigma2_v,
            self._errors,
            by_unit,
        )
        if self._mixture:
            return mixture_terms(*arguments, np.ascontiguousarray(self._v[:, area]))
        return normal_terms(*arguments)

    def of_units(self, rows: Ints) -> Floats:
        """Give the terms of some units of one area."""
        area = int(self._units.area[rows[0]])
        if not self._integrate or len(self.rows_of[area]) > _MOST_INTEGRATED_UNITS:
            return self.given_v(rows)
        terms = self._integrated(area, by_unit=True)[1]
        return terms[np.searchsorted(self.rows_of[area], rows)] + self._jacobian[rows, None]

    def of_area(self, area: int) -> Floats:
        """Give one area's term, as (1, draw)."""
        rows = self.rows_of[area]
        if self._integrate:
            return self._integrated(area, by_unit=False)[0][None] + self._jacobian[rows].sum()
        parts = [self.given_v(rows[block]).sum(axis=0) for block in blocks(len(rows), self._block)]
        return np.sum(parts, axis=0)[None]

    def unit_blocks(self) -> list[Ints]:
        """Split the rows into blocks that each lie in one area."""
        size = max(self._block, _MOST_INTEGRATED_UNITS)
        return [rows[block] for rows in self.rows_of for block in blocks(len(rows), size)]

    def all_units(self) -> Floats:
        """Give every unit's terms at once, as (draw, unit). For small samples only."""
        terms, pieces = np.empty((len(self._beta), len(self._units.y))), self.unit_blocks()
        results: Iterator[Floats] = map_on_threads(self.of_units, pieces)
        for rows, values in zip(pieces, results, strict=True):
            terms[:, rows] = values.T
        return terms
