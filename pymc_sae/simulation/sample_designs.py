"""Ways to draw a survey from a population."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints, members, sum_by
from pymc_sae._runtime.present.text import listing, whole_number
from pymc_sae.errors import DataError
from pymc_sae.tables.compound import flat_labels
from pymc_sae.tables.labels import LabelMatcher

Strata = list[tuple[Ints, int]]  # each stratum's rows, and how many of them to draw
Drawn = tuple[pd.DataFrame, Floats]  # rows under the population's row numbers, and their weights


def allocate(sample_size: Any, stratum: Ints, labels: list[Any], noun: str) -> Strata:
    """Give each stratum its sample size: its own, or its share of one number, and at least 2."""
    rows = members(stratum, len(labels))
    if isinstance(sample_size, Mapping | pd.Series):
        sizes = dict(sample_size.items())
        positions = LabelMatcher(labels).positions(flat_labels(sizes), "sample_size")
        if unknown := [label for label, at in zip(sizes, positions, strict=True) if at < 0]:
            raise DataError(
                f"sample_size has {noun} that the population lacks: {listing(unknown)}."
            )
        strata = [
            (rows[at], whole_number("sample_size", n, 0))
            for at, n in zip(positions, sizes.values(), strict=True)
        ]
    else:
        ends = np.cumsum([0, *map(len, rows)]) * whole_number("sample_size", sample_size, 2)
        shares = np.diff(np.round(ends / len(stratum)))
        strata = [(own, max(int(n), min(2, len(own)))) for own, n in zip(rows, shares, strict=True)]
    if any(n > len(own) for own, n in strata) or sum(n for _, n in strata) < 2:
        raise DataError(
            "sample_size must be at least 2 in all, and no more than the units that there are."
        )
    return strata


def inclusion_chances(sizes: Floats, n: int) -> Floats:
    """Give chances that add up to ``n`` and follow the sizes, except where that would pass 1."""
    chances, free = np.ones(len(sizes)), np.ones(len(sizes), dtype=bool)
    while free.any():
        chances[free] = (n - (~free).sum()) * sizes[free] / sizes[free].sum()
        if not (chances > 1).any():
            break
        free &= chances < 1
        chances[~free] = 1
    return chances


def _pick(
    count: int, n: int, sizes: Floats | None, rng: np.random.Generator
) -> tuple[Ints, Floats]:
    """Draw ``n`` of ``count`` things without replacement, and give their weights."""
    if sizes is None:
        return rng.choice(count, n, replace=False), np.full(n, count / n)
    # Systematic sampling in a random order has exactly these chances.
    chances, order = inclusion_chances(sizes, n), rng.permutation(count)
    points = np.searchsorted(np.cumsum(chances[order]), rng.random() + np.arange(n), side="right")
    picked = order[np.minimum(points, count - 1)]
    return picked, 1 / chances[picked]


@dataclass(frozen=True)
class StagedDesign:
    """Draws units in each stratum, or clusters and then units in each."""

    strata: Strata
    cluster: Ints | None = None
    per_cluster: int = 1
    sizes: Floats | None = None  # what a unit's chance is in proportion to

    def _units(self, rows: Ints, n: int, rng: np.random.Generator) -> tuple[Ints, Floats]:
        picked, weights = _pick(len(rows), n, None if self.sizes is None else self.sizes[rows], rng)
        return rows[picked], weights

    def _in_stratum(
        self, rows: Ints, n: int, rng: np.random.Generator
    ) -> list[tuple[Ints, Floats]]:
        if self.cluster is None:
            return [self._units(rows, n, rng)]
        codes, cluster = np.unique(self.cluster[rows], return_inverse=True)
        count, inside = len(codes), members(cluster, len(codes))
        sizes = None if self.sizes is None else sum_by(cluster, self.sizes[rows], count)
        wanted, parts = min(max(round(n / self.per_cluster), 2), count), []
        for picked, weight in zip(*_pick(count, wanted, sizes, rng), strict=True):
            own = rows[inside[picked]]
            units, weights = self._units(own, min(self.per_cluster, len(own)), rng)
            parts.append((units, weight * weights))
        return parts

    def __call__(self, population: pd.DataFrame, rng: np.random.Generator) -> Drawn:
        """Draw one sample."""
        parts = [part for rows, n in self.strata if n for part in self._in_stratum(rows, n, rng)]
        rows, weights = map(np.concatenate, zip(*parts, strict=True))
        return population.iloc[rows], weights


def _has_own_index(rows: pd.DataFrame, population: pd.DataFrame) -> bool:
    """Tell the population's row numbers from a new index, which would link the wrong units."""
    if not rows.index.isin(population.index).all():
        return False
    if not rows.index.equals(pd.RangeIndex(len(rows))):
        return True
    shared = rows.columns.intersection(population.columns)
    return bool(rows[shared].equals(population[shared].iloc[: len(rows)]))


@dataclass(frozen=True)
class OwnDesign:
    """Draws by a user's function, and checks what it gives."""

    function: Callable[[pd.DataFrame, Any, np.random.Generator], Any]
    sample_size: Any

    def __call__(self, population: pd.DataFrame, rng: np.random.Generator) -> Drawn:
        """Draw one sample."""
        drawn = self.function(population.copy(), self.sample_size, rng)
        if not (
            isinstance(drawn, tuple) and len(drawn) == 2 and isinstance(drawn[0], pd.DataFrame)
        ):
            raise DataError(
                "draw must return a pair: a DataFrame of the sampled rows, and their weights."
            )
        rows, weights = drawn
        if not (rows.index.is_unique and _has_own_index(rows, population)):
            raise DataError(
                "draw must return each row at most once, under the index that it was given."
            )
        if isinstance(weights, pd.Series):
            weights = weights.reindex(rows.index)
        weights = np.asarray(weights, dtype=float)
        if weights.shape not in ((), (len(rows),)) or not (weights > 0).all():
            raise DataError("draw must return one positive weight, or one for each sampled row.")
        return rows, np.broadcast_to(weights, len(rows))
