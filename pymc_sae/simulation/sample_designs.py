"""Ways to draw a survey from a population."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arguments import whole_number
from pymc_sae._runtime.arrays import Floats, Ints, members, sum_by
from pymc_sae._runtime.present.text import listing
from pymc_sae.errors import DataError
from pymc_sae.tables.compound import flat_labels
from pymc_sae.tables.labels import LabelMatcher

Strata = list[tuple[Ints, int]]  # each stratum's rows, and how many of them to draw
Drawn = tuple[pd.DataFrame, Floats]  # rows under the population's row numbers, and their weights

_FEWEST_PER_STRATUM = 2  # first-stage units: one gives no estimate of the stratum's variance


def _given_allocation(
    sample_size: Any, rows_by_stratum: list[Ints], labels: list[Any], noun: str
) -> Strata:
    """Match a mapping of sample sizes to the strata. Those that it leaves out are not sampled."""
    sizes = dict(sample_size.items())
    positions = LabelMatcher(labels).positions(flat_labels(sizes), "sample_size")
    unknown = [label for label, position in zip(sizes, positions, strict=True) if position < 0]
    if unknown:
        raise DataError(f"sample_size has {noun} that the population lacks: {listing(unknown)}.")
    return [
        (rows_by_stratum[position], whole_number("sample_size", n, 0))
        for position, n in zip(positions, sizes.values(), strict=True)
    ]


def _proportional_allocation(total: int, rows_by_stratum: list[Ints]) -> Strata:
    """Share a sample size among the strata by their sizes."""
    # Rounding the running total, and not each share, keeps the sum.
    cumulative_sizes = np.cumsum([0, *map(len, rows_by_stratum)])
    shares = np.diff(np.round(cumulative_sizes * total / cumulative_sizes[-1]))
    strata = []
    for rows, share in zip(rows_by_stratum, shares, strict=True):
        fewest = min(_FEWEST_PER_STRATUM, len(rows))
        strata.append((rows, max(int(share), fewest)))
    return strata


def allocate(sample_size: Any, stratum: Ints, labels: list[Any], noun: str) -> Strata:
    """Give each stratum its sample size: as a mapping says, or its share of one number."""
    rows_by_stratum = members(stratum, len(labels))
    if isinstance(sample_size, Mapping | pd.Series):
        strata = _given_allocation(sample_size, rows_by_stratum, labels, noun)
    else:
        total = whole_number("sample_size", sample_size, 2)
        strata = _proportional_allocation(total, rows_by_stratum)
    if any(n > len(rows) for rows, n in strata) or sum(n for _, n in strata) < 2:
        raise DataError(
            "sample_size must be at least 2 in all, and no more than the units that there are."
        )
    return strata


def inclusion_chances(sizes: Floats, n: int) -> Floats:
    """Return chances that add up to ``n`` and follow the sizes, except where that would pass 1."""
    chances = np.ones(len(sizes))
    is_certain = np.zeros(len(sizes), dtype=bool)
    while not is_certain.all():
        other_sizes = sizes[~is_certain]
        chances[~is_certain] = (n - is_certain.sum()) * other_sizes / other_sizes.sum()
        if not (chances > 1).any():
            break
        is_certain |= chances >= 1
        chances[is_certain] = 1
    return chances


def _pick(
    count: int, n: int, sizes: Floats | None, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Draw ``n`` of ``count`` things without replacement, and return them with their weights."""
    if sizes is None:
        return rng.choice(count, n, replace=False), np.full(n, count / n)
    # Systematic sampling in a random order has exactly these chances.
    chances = inclusion_chances(sizes, n)
    order = rng.permutation(count)
    points = rng.random() + np.arange(n)
    positions = np.searchsorted(np.cumsum(chances[order]), points, side="right")
    picked = order[np.minimum(positions, count - 1)]  # rounding may leave the sum just under n
    return picked, 1 / chances[picked]


@dataclass(frozen=True)
class StagedDesign:
    """Draws units in each stratum, or clusters and then units in each."""

    strata: Strata
    cluster: Ints | None = None
    per_cluster: int = 1
    sizes: Floats | None = None  # what a unit's chance is in proportion to

    def _draw_units(self, rows: Ints, n: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        sizes = None if self.sizes is None else self.sizes[rows]
        picked, weights = _pick(len(rows), n, sizes, rng)
        return rows[picked], weights

    def _draw_in_stratum(
        self, rows: Ints, n: int, rng: np.random.Generator
    ) -> list[tuple[Ints, Floats]]:
        """Return the sampled rows and their weights, in one part for each cluster drawn."""
        if self.cluster is None:
            return [self._draw_units(rows, n, rng)]
        codes, cluster = np.unique(self.cluster[rows], return_inverse=True)
        n_clusters = len(codes)
        cluster_members = members(cluster, n_clusters)
        sizes = None if self.sizes is None else sum_by(cluster, self.sizes[rows], n_clusters)
        n_wanted = max(round(n / self.per_cluster), _FEWEST_PER_STRATUM)
        picked, cluster_weights = _pick(n_clusters, min(n_wanted, n_clusters), sizes, rng)
        parts = []
        for picked_cluster, cluster_weight in zip(picked, cluster_weights, strict=True):
            cluster_rows = rows[cluster_members[picked_cluster]]
            n_units = min(self.per_cluster, len(cluster_rows))
            units, unit_weights = self._draw_units(cluster_rows, n_units, rng)
            parts.append((units, cluster_weight * unit_weights))
        return parts

    def __call__(self, population: pd.DataFrame, rng: np.random.Generator) -> Drawn:
        """Draw one sample."""
        parts = []
        for stratum_rows, n in self.strata:
            if n > 0:
                parts += self._draw_in_stratum(stratum_rows, n, rng)
        rows = np.concatenate([part_rows for part_rows, _ in parts])
        weights = np.concatenate([part_weights for _, part_weights in parts])
        return population.iloc[rows], weights


def _keeps_population_index(rows: pd.DataFrame, population: pd.DataFrame) -> bool:
    """Tell the population's row numbers from a new index, which would link the wrong units."""
    if not rows.index.isin(population.index).all():
        return False
    if not rows.index.equals(pd.RangeIndex(len(rows))):
        return True
    shared = rows.columns.intersection(population.columns)
    return bool(rows[shared].equals(population[shared].iloc[: len(rows)]))


@dataclass(frozen=True)
class CustomDesign:
    """Draws by a user's function, and checks what it gives."""

    function: Callable[[pd.DataFrame, Any, np.random.Generator], Any]
    sample_size: Any

    def __call__(self, population: pd.DataFrame, rng: np.random.Generator) -> Drawn:
        """Draw one sample."""
        drawn = self.function(population.copy(), self.sample_size, rng)
        is_pair = isinstance(drawn, tuple) and len(drawn) == 2
        if not (is_pair and isinstance(drawn[0], pd.DataFrame)):
            raise DataError(
                "draw must return a pair: a DataFrame of the sampled rows, and their weights."
            )
        rows, weights = drawn
        if not (rows.index.is_unique and _keeps_population_index(rows, population)):
            raise DataError(
                "draw must return each row at most once, under the index that it was given."
            )
        if isinstance(weights, pd.Series):
            weights = weights.reindex(rows.index)
        weights = np.asarray(weights, dtype=float)
        if weights.shape not in ((), (len(rows),)) or not (weights > 0).all():
            raise DataError("draw must return one positive weight, or one for each sampled row.")
        return rows, np.broadcast_to(weights, len(rows))
