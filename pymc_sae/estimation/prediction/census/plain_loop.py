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
    FIRST_CATEGORY_PART,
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
from pymc_sae.estimation.prediction.rule import (
    draw_categories,
    draw_on_model_scale,
    to_original_scale,
)
from pymc_sae.estimation.prediction.sample_errors.quantile_tables import ErrorTable
from pymc_sae.estimation.targets.measures import unit_values
from pymc_sae.estimation.targets.target import Target
from pymc_sae.sampling.contract import some_draws
from pymc_sae.structure.blocks import Rows
from pymc_sae.structure.families.base import Lookup
from pymc_sae.structure.model import Part
from pymc_sae.structure.sums import Sum

TILE_VALUES = 60_000  # draws times units at a time: the arrays then stay in the cache
MOST_TILE_DRAWS = 1000


class PartRows(NamedTuple):
    """One part of the model on some census rows."""

    part: Part
    number: int  # among the structure's parts
    mean: BlockDesign
    spread: BlockDesign
    new_cluster: Ints  # as `set_new_clusters_apart` returns it

    def take(self, rows: slice) -> "PartRows":
        """Keep some rows."""
        return self._replace(
            mean=self.mean.take(rows),
            spread=self.spread.take(rows),
            new_cluster=self.new_cluster[rows],
        )


class Measure(NamedTuple):
    """What is summed for one target, as `unit_values` takes it."""

    kind: str
    argument: Floats  # by row, or by draw and row


def _evaluated(total: Sum, design: BlockDesign, draws: Lookup) -> Floats:
    """Do as `Sum.evaluate` without BLAS, whose rounding would depend on the chunk's size."""
    coefficients = total.coefficients(draws)
    value = np.zeros((len(coefficients), 1)) + design.offset
    for column, coefficient in zip(design.x.T, coefficients.T, strict=True):
        value += coefficient[:, None] * column
    for k, block in enumerate(total.indexed):
        value += draws(block.name)[:, design.codes[:, k]] * design.multipliers[:, k]
    return value


def _new_cluster_effects(rows: PartRows, draws: Lookup, of_draws: Any, of_units: Any) -> Any:
    """Draw the effects of the clusters that the survey did not visit."""
    clusters = rows.part.clusters
    if clusters is None or (rows.new_cluster == KNOWN_CLUSTER).all():
        return 0.0
    of_clusters = scrambled(~rows.new_cluster.astype(np.uint64))
    keys = np.where(rows.new_cluster == UNNAMED_CLUSTER, of_units, of_clusters) + CLUSTER_SALT
    if rows.part.family.is_binary:
        keys += np.uint64(BINARY_PART)
    elif rows.part.family.is_categorical:
        keys += np.uint64(FIRST_CATEGORY_PART + rows.number)
    cluster_keys, cluster = np.unique(keys, return_inverse=True)
    normal, _ = HashedNoise(of_draws, scrambled(cluster_keys)).normal_and_uniform()
    effects = np.sqrt(draws(clusters.variance))[:, None] * normal
    return np.where(rows.new_cluster != KNOWN_CLUSTER, effects[:, cluster], 0.0)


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

    def replayed(self, rows: Rows) -> list[PartRows]:
        """Replay each part's blocks on some rows."""
        result = []
        for number, part in enumerate(self.posterior.structure.parts):
            mean = part.mean.design(rows)
            new_cluster = set_new_clusters_apart(part, mean)
            result.append(PartRows(part, number, mean, part.spread.design(rows), new_cluster))
        return result

    def _sample_errors(self, rows: PartRows, draws: slice) -> ErrorTable | None:
        tabulated = self.posterior.sample_errors
        if tabulated is None or not rows.part.family.has_errors:
            return None
        typical = _evaluated(rows.part.mean, rows.mean, tabulated.typical.__getitem__)[0]
        area = np.minimum(rows.mean.codes[:, 0], len(tabulated.area_shifts) - 1)
        shifts = tabulated.area_shifts[area, draws].T
        return ErrorTable(tabulated.quantiles[draws], np.interp(typical, *tabulated.knots), shifts)

    def sum_of_blocks(self, rows: PartRows, draws: slice) -> Floats:
        """Return the (draw, unit) sum of the mean's blocks."""
        return _evaluated(rows.part.mean, rows.mean, some_draws(self.posterior.draws, draws))

    def linear_predictor(self, rows: PartRows, of_units: Any, draws: slice) -> Floats:
        """Return that sum, with the effects of new clusters and any shift of the level."""
        lookup = some_draws(self.posterior.draws, draws)
        fitted = self.sum_of_blocks(rows, draws)
        fitted += _new_cluster_effects(rows, lookup, self.posterior.keys[draws], of_units)
        fitted += self.posterior.level_shifts[rows.number, draws, None]
        return fitted

    def add_terms(self, terms: Floats, groups: Ints, high: Floats, low: Floats) -> None:
        """Add (draw, unit) terms to their groups' (group, draw) sums."""
        with np.errstate(invalid="ignore"):  # the log of 0 leaves a target undefined
            for group, of_unit in zip(groups, np.ascontiguousarray(terms.T), strict=True):
                _add_exactly(high[group], low[group], of_unit)

    def _on_model_scale(self, rows: PartRows, of_units: Any, draws: slice) -> Floats:
        part = rows.part
        lookup = some_draws(self.posterior.draws, draws)
        of_draws = self.posterior.keys[draws]
        fitted = self.linear_predictor(rows, of_units, draws)
        log_sd = _evaluated(part.spread, rows.spread, lookup) if part.spread.blocks else np.zeros(1)
        if part.family.is_binary:
            of_units = scrambled(of_units + BINARY_SALT)
        noise = HashedNoise(of_draws, of_units)
        errors = self._sample_errors(rows, draws)
        return draw_on_model_scale(part.family, lookup, fitted, log_sd, noise, errors)

    def _predicted(self, parts: list[PartRows], of_units: Any, draws: slice) -> Floats:
        structure = self.posterior.structure
        if structure.categories:
            log_odds = [self.linear_predictor(rows, of_units, draws) for rows in parts]
            noise = HashedNoise(self.posterior.keys[draws], of_units)
            return draw_categories(structure, log_odds, noise)
        y = self._on_model_scale(parts[0], of_units, draws)
        values = to_original_scale(structure, y, self.posterior.finishing)
        if structure.hurdle is None:
            return values
        is_above = self._on_model_scale(parts[1], of_units, draws)
        return np.where(is_above, values, structure.levels[0])

    def _tile(
        self, units: CensusUnits, replayed: list[PartRows], rows: slice, draws: slice
    ) -> Floats:
        """Simulate a few units in a few draws, as (draw, unit)."""
        parts = [part.take(rows) for part in replayed]
        values = self._predicted(parts, unit_keys(units.position[rows]), draws)
        observed = units.observed[rows]
        return np.where(np.isnan(observed), values, observed)

    def simulate(self, units: CensusUnits, replayed: list[PartRows], draws: slice) -> Floats:
        """Return the units' values on the original scale, as (unit, draw)."""
        tiles = slices(len(units.position), TILE_VALUES // (draws.stop - draws.start))
        return np.concatenate([self._tile(units, replayed, rows, draws).T for rows in tiles])

    def row_sums(
        self,
        units: CensusUnits,
        replayed: list[PartRows],
        rows: slice,
        draws: slice,
        measures: list[Measure],
    ) -> list[Floats]:
        """Return, for each measure, its (draw, row) sums over the units of a few rows."""
        y = self._tile(units, replayed, rows, draws)
        return [unit_values(kind, argument, y) for kind, argument in measures]

    def add_sums(
        self,
        units: CensusUnits,
        replayed: list[PartRows],
        targets: list[Target],
        line_factors: Floats,
        high: Floats,
        low: Floats,
    ) -> None:
        """Add the units to weighted sums, as `Simulator` describes."""
        for draws in slices(self.n_draws, MOST_TILE_DRAWS):
            for rows in slices(len(units.position), TILE_VALUES // (draws.stop - draws.start)):
                measures = []
                for k, target in enumerate(targets):
                    argument = units.argument[rows, k]
                    if target.relative:
                        argument = argument * line_factors[k, draws, None]
                    measures.append(Measure(target.kind, argument))
                for k, sums in enumerate(self.row_sums(units, replayed, rows, draws, measures)):
                    terms = units.weight[rows] * sums
                    self.add_terms(terms, units.group[rows], high[k, :, draws], low[k, :, draws])
