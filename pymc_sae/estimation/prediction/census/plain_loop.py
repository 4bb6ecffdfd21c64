"""Simulating census units in NumPy, for any family."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, slices
from pymc_sae._runtime.kernels.matmul import BlockDesign
from pymc_sae.estimation.prediction.census.exact_sums import two_sum
from pymc_sae.estimation.prediction.census.hashing import (
    BINARY_PART,
    BINARY_SALT,
    CLUSTER_SALT,
    HashedNoise,
    scrambled,
    unit_keys,
)
from pymc_sae.estimation.prediction.census.posterior import (
    KNOWN_CLUSTER,
    UNNAMED_CLUSTER,
    CensusPosterior,
    CensusUnits,
    set_new_clusters_apart,
)
from pymc_sae.estimation.prediction.rule import draw_on_model_scale, to_original_scale
from pymc_sae.estimation.prediction.sample_errors.quantile_tables import ErrorTable
from pymc_sae.estimation.targets.measures import unit_values
from pymc_sae.estimation.targets.target import Target
from pymc_sae.sampling.contract import some_draws
from pymc_sae.structure.blocks import Rows
from pymc_sae.structure.families.base import Lookup
from pymc_sae.structure.model import Part
from pymc_sae.structure.sums import Sum

_TILE_VALUES = 60_000  # draws times units at a time: the arrays then stay in the cache
_TILE_DRAWS = 1000


class _PartRows(NamedTuple):
    """One part of the model on some census rows."""

    part: Part
    mean: BlockDesign
    spread: BlockDesign
    new_cluster: Ints  # as `set_new_clusters_apart` returns it

    def take(self, rows: slice) -> "_PartRows":
        mean = self.mean.take(rows)
        return _PartRows(self.part, mean, self.spread.take(rows), self.new_cluster[rows])


def _evaluated(total: Sum, design: BlockDesign, draws: Lookup) -> Floats:
    """Do as `Sum.evaluate` without BLAS, whose rounding would depend on the chunk's size."""
    coefficients = total.coefficients(draws)
    value = np.zeros((len(coefficients), 1)) + design.offset
    for column, coefficient in zip(design.x.T, coefficients.T, strict=True):
        value += coefficient[:, None] * column
    for k, block in enumerate(total.indexed):
        value += draws(block.name)[:, design.codes[:, k]] * design.multipliers[:, k]
    return value


def _new_cluster_effects(rows: _PartRows, draws: Lookup, of_draws: Any, of_units: Any) -> Any:
    """Draw the effects of the clusters that the survey did not visit."""
    clusters = rows.part.clusters
    if clusters is None or (rows.new_cluster == KNOWN_CLUSTER).all():
        return 0.0
    of_clusters = scrambled(~rows.new_cluster.astype(np.uint64))
    keys = np.where(rows.new_cluster == UNNAMED_CLUSTER, of_units, of_clusters) + CLUSTER_SALT
    if rows.part.family.is_binary:
        keys += np.uint64(BINARY_PART)
    normal, _ = HashedNoise(of_draws, scrambled(keys)).normal_and_uniform()
    sd = np.sqrt(draws(clusters.variance))[:, None]
    return np.where(rows.new_cluster != KNOWN_CLUSTER, sd * normal, 0.0)


def _add_exactly(high: Floats, low: Floats, terms: Floats) -> None:
    """Add terms to ``high`` in place, and the rounding error of that to ``low``."""
    total, error = two_sum(high, terms)
    low += error
    high[...] = total


@dataclass(frozen=True)
class PlainLoop:
    """The `Simulator` that serves every model."""

    posterior: CensusPosterior

    @property
    def n_draws(self) -> int:
        """The number of draws."""
        return len(self.posterior.keys)

    def replayed(self, rows: Rows) -> list[_PartRows]:
        """Replay each part's blocks on some rows."""
        result = []
        for part in self.posterior.structure.parts:
            mean = part.mean.design(rows)
            new_cluster = set_new_clusters_apart(part, mean)
            result.append(_PartRows(part, mean, part.spread.design(rows), new_cluster))
        return result

    def _sample_errors(self, rows: _PartRows, draws: slice) -> ErrorTable | None:
        tabulated = self.posterior.sample_errors
        if tabulated is None or not rows.part.family.has_errors:
            return None
        typical = _evaluated(rows.part.mean, rows.mean, tabulated.typical.__getitem__)[0]
        area = np.minimum(rows.mean.codes[:, 0], len(tabulated.area_shifts) - 1)
        shifts = tabulated.area_shifts[area, draws].T
        return ErrorTable(tabulated.quantiles[draws], np.interp(typical, *tabulated.knots), shifts)

    def _on_model_scale(self, rows: _PartRows, of_units: Any, draws: slice) -> Floats:
        part = rows.part
        lookup = some_draws(self.posterior.draws, draws)
        of_draws = self.posterior.keys[draws]
        fitted = _evaluated(part.mean, rows.mean, lookup)
        fitted += _new_cluster_effects(rows, lookup, of_draws, of_units)
        log_sd = _evaluated(part.spread, rows.spread, lookup) if part.spread.blocks else np.zeros(1)
        if part.family.is_binary:
            fitted += self.posterior.odds_shift[draws, None]
            of_units = scrambled(of_units + BINARY_SALT)
        noise = HashedNoise(of_draws, of_units)
        errors = self._sample_errors(rows, draws)
        return draw_on_model_scale(part.family, lookup, fitted, log_sd, noise, errors)

    def _tile(
        self, units: CensusUnits, replayed: list[_PartRows], rows: slice, draws: slice
    ) -> Floats:
        """Simulate a few units in a few draws, as (unit, draw)."""
        structure = self.posterior.structure
        of_units = unit_keys(units.position[rows])
        y = self._on_model_scale(replayed[0].take(rows), of_units, draws)
        values = to_original_scale(structure, y, self.posterior.finishing)
        if structure.hurdle is not None:
            is_above = self._on_model_scale(replayed[1].take(rows), of_units, draws)
            values = np.where(is_above, values, structure.levels[0])
        observed = units.observed[rows]
        return np.ascontiguousarray(np.where(np.isnan(observed), values, observed).T)

    def simulate(self, units: CensusUnits, replayed: list[_PartRows], draws: slice) -> Floats:
        """Return the units' values on the original scale, as (unit, draw)."""
        tiles = slices(len(units.position), _TILE_VALUES // (draws.stop - draws.start))
        return np.concatenate([self._tile(units, replayed, rows, draws) for rows in tiles])

    def add_sums(
        self,
        units: CensusUnits,
        replayed: list[_PartRows],
        targets: list[Target],
        line_factors: Floats,
        high: Floats,
        low: Floats,
    ) -> None:
        """Add the units to weighted sums, as `Simulator` describes."""
        for draws in slices(self.n_draws, _TILE_DRAWS):
            for rows in slices(len(units.position), _TILE_VALUES // (draws.stop - draws.start)):
                y = self._tile(units, replayed, rows, draws)
                terms = np.empty((len(y), len(targets), y.shape[1]))
                for k, target in enumerate(targets):
                    argument = units.argument[rows, k, None] * line_factors[k, draws]
                    terms[:, k] = units.weight[rows, None] * unit_values(target.kind, argument, y)
                with np.errstate(invalid="ignore"):  # the log of 0 leaves a target undefined
                    for group, of_unit in zip(units.group[rows], terms, strict=True):
                        _add_exactly(high[:, group, draws], low[:, group, draws], of_unit)
