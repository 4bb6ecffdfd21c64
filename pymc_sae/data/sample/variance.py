"""Sampling variances for a design with strata or clusters, drawn with replacement."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae.tables.compound import combinations, first_rows

if TYPE_CHECKING:
    from pymc_sae.data.observations import UnitSample


@dataclass(frozen=True)
class FirstStage:
    """Each unit's stratum and first-stage unit. With no clusters, each unit is one."""

    stratum: Ints
    psu: Ints
    drawn: Ints  # each stratum's number of first-stage units

    @classmethod
    def of(cls, units: "UnitSample") -> "FirstStage | None":
        """Return the first stage, or None if the data name neither strata nor clusters."""
        if units.stratum is None and units.psu is None:
            return None
        n = len(units.raw)
        stratum = np.zeros(n) if units.stratum is None else units.stratum
        psu = units.psu
        if psu is None:
            # Ranks, so that the order of the rows does not decide which unit a resample takes.
            tie_breakers = [key for key in (units.mass, units.weight) if key is not None]
            psu = np.argsort(np.lexsort((*tie_breakers, units.raw)))
        stratum = np.unique(stratum, return_inverse=True)[1]
        psu = np.unique(psu, return_inverse=True)[1]
        if units.drawn is not None:
            return cls(stratum, psu, units.drawn[first_rows(stratum)])
        return cls(stratum, psu, np.bincount(stratum[first_rows(psu)]))

    def psus_in(self, group: Ints, count: int) -> Ints:
        """Count the first-stage units that have a member in each group."""
        return np.bincount(group[first_rows(combinations(group, self.psu))], minlength=count)

    def degrees_of_freedom(self, group: Ints, count: int) -> Ints:
        """Return each group's first-stage units less its strata."""
        strata = np.bincount(group[first_rows(combinations(group, self.stratum))], minlength=count)
        return self.psus_in(group, count) - strata

    def variance(self, scores: Floats, group: Ints, count: int) -> Floats:
        """Return the variance of each group's sum of scores, which add to 0 in the group.

        A stratum's other first-stage units count too, with totals of 0. One that is alone in its
        stratum is measured against 0, the mean over all strata.
        """
        # A piece is a group's part of a first-stage unit, and a cell is its part of a stratum.
        piece = combinations(group, self.psu)
        piece_row = first_rows(piece)
        piece_totals = sum_by(piece, scores, len(piece_row))
        cell = combinations(group[piece_row], self.stratum[piece_row])
        cell_row = piece_row[first_rows(cell)]
        n_cells = len(cell_row)

        drawn = self.drawn[self.stratum[cell_row]]
        cell_means = np.where(drawn > 1, sum_by(cell, piece_totals, n_cells) / drawn, 0)
        sums_of_squares = sum_by(cell, (piece_totals - cell_means[cell]) ** 2, n_cells)
        psus_outside_group = drawn - np.bincount(cell)
        sums_of_squares += psus_outside_group * cell_means**2
        cell_variances = sums_of_squares * drawn / np.maximum(drawn - 1, 1)
        return sum_by(group[cell_row], cell_variances, count)

    def resamples(
        self, rows: Ints, samples: int, rng: np.random.Generator
    ) -> Iterator[tuple[Ints, Floats]]:
        """Yield what Rao and Wu's bootstrap draws of some rows, and the factors on their weights.

        It draws one first-stage unit fewer than each stratum has. A stratum's only one is left out
        or doubled, at even odds, which has the variance that `variance` gives it.
        """
        _, psu_row, psu = np.unique(self.psu[rows], return_index=True, return_inverse=True)
        psu_stratum = self.stratum[rows[psu_row]]
        drawn = np.maximum(self.drawn, 2)
        weight_factor = (drawn / (drawn - 1))[self.stratum]
        times_picked = np.empty((samples, len(psu_row)), dtype=np.int16)
        for stratum in np.unique(psu_stratum):
            psus = np.flatnonzero(psu_stratum == stratum)
            # The last category takes what is left: the first-stage units outside these rows.
            chances = np.append(np.full(len(psus), 1 / drawn[stratum]), 0)
            times_picked[:, psus] = rng.multinomial(drawn[stratum] - 1, chances, samples)[:, :-1]
        for counts in times_picked:
            picked = np.repeat(rows, counts[psu])
            if picked.size:
                yield picked, weight_factor[picked]
