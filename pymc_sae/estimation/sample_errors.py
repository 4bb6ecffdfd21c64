"""Predicting from the sample's own errors, weighted and bounded."""

from collections.abc import Iterator
from dataclasses import dataclass
from functools import cached_property
from numbers import Real
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import BLOCK_VALUES, Floats, Ints, blocks, stream
from pymc_sae._runtime.text import choose, quoted
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.data.robust import robust_sd
from pymc_sae.errors import DataError
from pymc_sae.sampling.contract import Draws, some_draws
from pymc_sae.sampling.run import Run
from pymc_sae.structure.laws.base import Units
from pymc_sae.structure.model import PartSample
from pymc_sae.structure.population import canonical_rows

USUAL_CUT = 6.0
# A draw's errors are tabulated in cells of equal chance. Away from the tails, several are merged.
CELLS, TAIL_CELLS, MERGED = 8192, 128, 16
_WIDTHS = np.repeat([1, MERGED, 1], [TAIL_CELLS, (CELLS - 2 * TAIL_CELLS) // MERGED, TAIL_CELLS])
_STARTS = np.cumsum(_WIDTHS) - _WIDTHS


def checked_cut(errors: Any, cut: Any, default: str) -> float | None:
    """Check ``errors`` and ``error_cut``. Give the cut for sample errors, or None for the law's."""
    is_number = isinstance(cut, Real) and not isinstance(cut, bool)
    if cut is not None and not (is_number and cut >= 1):
        raise DataError(
            f"error_cut must be a number of robust SDs, at least 1, or None, not {quoted(cut)}."
        )
    if choose("errors", default if errors is None else errors, ("model", "sample")) == "model":
        return None
    return np.inf if cut is None else float(cut)


@dataclass(frozen=True)
class SampleErrors:
    """A run's standardised errors, cut at some number of robust SDs from their median."""

    run: Run
    cut: float

    @cached_property
    def _samples(self) -> list[PartSample]:
        """Each part, in an order that does not depend on the table's."""
        rank = np.argsort(canonical_rows(self.run.data))
        return [own.take(np.argsort(rank[own.rows])) for own in self.run.samples]

    @cached_property
    def _typical(self) -> Units:
        """The units at the posterior mean of every coefficient."""
        with single_threaded_blas:
            return self._samples[0].units(self.run.draws.mean_of)

    @cached_property
    def bounds(self) -> tuple[float, float]:
        """Where the errors are cut."""
        errors = self._typical.errors[0]
        reach = self.cut * robust_sd(errors) if robust_sd(errors) else np.inf
        return float(np.median(errors) - reach), float(np.median(errors) + reach)

    @cached_property
    def set_aside(self) -> tuple[Ints, Floats]:
        """The rows that are taken for mistakes, and the responses that the cut leaves them."""
        if self.run.structure.amount is None:
            return np.empty(0, int), np.empty(0)
        units, rows = self._typical, self._samples[0].rows
        kept = np.clip(units.errors, *self.bounds)
        at = np.flatnonzero((kept != units.errors)[0])
        at = at[np.argsort(rows[at])]
        values = (units.fitted + np.exp(units.log_sd) * kept)[0, at]
        return rows[at], self.run.data.response.inverse(values)

    def _weighted(self, k: int, draws: Draws, numbers: Ints) -> Iterator[tuple[Units, Floats]]:
        """Yield a part's units in blocks of draws, with Bayesian-bootstrap shares that sum to 1."""
        sample, given = self._samples[k], self.run.data.units.weight
        # Rounded, so that the weights' scale cannot change a digit.
        weight = 1.0 if given is None else (given / given.max())[sample.rows].astype(np.float32)
        positions = [(chain, int(number)) for chain in range(draws.shape[0]) for number in numbers]
        flat = {name: draws.flat(name) for name in ("theta", *self.run.structure.variables)}
        for some in blocks(len(positions), BLOCK_VALUES // (4 * len(sample.y))):
            seeds = (stream(self.run.settings.seed, "bootstrap", k, *at) for at in positions[some])
            shares = weight * np.array(
                [np.random.default_rng(seed).standard_exponential(len(sample.y)) for seed in seeds]
            )
            with single_threaded_blas:
                units = sample.units(some_draws(flat, some))
            yield units, shares / shares.sum(axis=1, keepdims=True)

    def table(self, draws: Draws, numbers: Ints) -> np.ndarray:
        """Give each draw's errors by cell, as (draw, cell). ``draws`` are those ``numbers``."""
        rows = []
        for units, shares in self._weighted(0, draws, numbers):
            errors = np.clip(units.errors, *self.bounds)
            for own, weights in zip(errors, shares, strict=True):
                order = np.argsort(own)
                # Any one place in the cells would bias the tails, so it changes with the draw.
                place = weights[0] * 2**20 % 1
                at = np.searchsorted(np.cumsum(weights[order]), (_STARTS + place * _WIDTHS) / CELLS)
                rows.append(own[order[np.minimum(at, len(own) - 1)]].astype(np.float32))
        return np.array(rows)

    def moments(self, draws: Draws, numbers: Ints) -> tuple[Floats, Floats]:
        """Give the errors' weighted mean and variance in each draw."""
        means, variances = [], []
        for units, shares in self._weighted(0, draws, numbers):
            errors = np.clip(units.errors, *self.bounds)
            means.append((shares * errors).sum(axis=1))
            variances.append((shares * (errors - means[-1][:, None]) ** 2).sum(axis=1))
        return np.concatenate(means), np.concatenate(variances)

    def odds_shifts(self, draws: Draws, numbers: Ints) -> Floats:
        """Give the shift in log odds at which each draw gives the weighted share above 0."""
        shifts, law = [], self._samples[-1].part.law
        for units, shares in self._weighted(len(self._samples) - 1, draws, numbers):
            shift = np.zeros((len(shares), 1))
            for _ in range(3 * bool(np.ptp(units.y))):
                slope, curvature, _ = law.scores(units._replace(fitted=units.fitted + shift), shift)
                step = (shares * slope).sum(axis=1) / (shares * curvature).sum(axis=1)
                shift += np.clip(step, -1, 1)[:, None]
            shifts.append(shift[:, 0])
        return np.concatenate(shifts)
