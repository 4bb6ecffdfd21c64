"""Replicate weights, which stand for a design that a survey's file does not show."""

import hashlib
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Bools, Floats, Ints, members, slices
from pymc_sae.constants.replicate_weights import (
    MOST_CLUSTERS_PER_REPLICATE,
    REPLICATE_RANK_TOLERANCE,
    SAME_CLUSTER_DISTANCE,
)

_BLOCK_UNITS = 256  # compared with each other at a time


def _move_together(first: Floats, second: Floats) -> Bools:
    """Tell for each pair of rows of relative changes whether they are of one first-stage unit."""
    squared_lengths = (first**2).sum(axis=1)[:, None] + (second**2).sum(axis=1)
    squared_distances = squared_lengths - 2 * first @ second.T
    return squared_distances <= SAME_CLUSTER_DISTANCE * squared_lengths


@dataclass(frozen=True, eq=False)
class ReplicateWeights:
    """Each unit's weight in each replicate. Indexing selects units, as it does in a column.

    The matrix may take gigabytes, so every selection shares it and lists the units that it keeps.
    """

    matrix: Floats  # (replicate, unit), read-only
    scales: Floats  # what multiplies each replicate's squared deviation
    kept: Ints

    @classmethod
    def of(cls, matrix: Floats, scales: Floats) -> "ReplicateWeights":
        """Take over a (replicate, unit) matrix, without copying it."""
        matrix.flags.writeable = False
        return cls(matrix, scales, np.arange(matrix.shape[1]))

    def __getitem__(self, rows: Any) -> "ReplicateWeights":
        return replace(self, kept=self.kept[rows])

    @property
    def count(self) -> int:
        """The number of replicates."""
        return len(self.scales)

    def columns(self) -> Iterator[Floats]:
        """Yield the units' weights in one replicate at a time."""
        for weights in self.matrix:
            yield weights[self.kept]

    def to_array(self) -> Floats:
        """Return the (replicate, unit) weights, copied only if they are a selection."""
        is_whole = np.array_equal(self.kept, np.arange(self.matrix.shape[1]))
        return self.matrix if is_whole else self.matrix[:, self.kept]

    def variance(self, deviations: Floats) -> Floats:
        """Return variances from the (replicate, estimate) deviations from the full sample's."""
        return self.scales @ deviations**2

    @cached_property
    def _sort_key(self) -> Floats:
        """A number for each unit, by which their order does not depend on the table's."""
        key = np.zeros(len(self.kept))
        for number, weights in enumerate(self.columns(), 1):
            key += np.sqrt(number) * weights
        return key

    @cached_property
    def _first_stages(self) -> dict[tuple[bytes, int], tuple[Ints, Ints]]:
        """What `first_stage` has found, since every target asks about the same groups."""
        return {}

    def _first_stage_of_group(self, weight: Floats, rows: Ints) -> tuple[int, int]:
        """Count the first-stage units that some rows are in, and their degrees of freedom."""
        rows = rows[np.lexsort((weight[rows], self._sort_key[rows]))]
        found = np.empty((0, self.count))  # the relative changes of one unit from each
        most_psus = MOST_CLUSTERS_PER_REPLICATE * self.count
        for block in slices(len(rows), _BLOCK_UNITS):
            units = rows[block]
            changes = self.matrix[:, self.kept[units]].T / weight[units, None] - 1
            changes = changes[~_move_together(changes, found).any(axis=1)]
            follows_another = np.tril(_move_together(changes, changes), -1).any(axis=1)
            found = np.vstack([found, changes[~follows_another]])
            if len(found) > most_psus:
                break
        singular_values = np.linalg.svd(found + 1, compute_uv=False)
        rank = int((singular_values > REPLICATE_RANK_TOLERANCE * singular_values[0]).sum())
        n_psus = len(found) if len(found) <= most_psus else len(rows)
        return n_psus, rank - 1

    def first_stage(self, weight: Floats, group: Ints, n_groups: int) -> tuple[Ints, Ints]:
        """Return each group's number of first-stage units, and its degrees of freedom.

        Units whose weights rise and fall together are one first-stage unit. The degrees of freedom
        are the rank of those units' replicate weights, less 1. R takes the rank over all units,
        which is the same until rounding or calibration makes every unit look like a cluster.
        """
        key = hashlib.sha256(group.tobytes()).digest(), n_groups
        if key not in self._first_stages:
            n_psus = np.zeros(n_groups, dtype=np.int64)
            df = np.zeros(n_groups, dtype=np.int64)
            for index, rows in enumerate(members(group, n_groups)):
                if len(rows):
                    n_psus[index], df[index] = self._first_stage_of_group(weight, rows)
            self._first_stages[key] = n_psus, df
        return self._first_stages[key]
