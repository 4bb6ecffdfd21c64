"""Sampling variances for a design with strata or clusters, drawn with replacement."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae.tables.compound import combinations, first_rows

if TYPE_CHECKING:
    from pymc_sae.data.survey import Units


@dataclass(frozen=True)
class FirstStage:
    """Each unit's stratum and first-stage unit. With no clusters, a unit is its own."""

    stratum: Ints
    psu: Ints
    drawn: Ints  # each stratum's number of first-stage units

    @classmethod
    def of(cls, units: "Units") -> "FirstStage | None":
        """Give the first stage, or None if the data name neither strata nor clusters."""
        if units.stratum is None and units.psu is None:
            return None
        n = len(units.raw)
        stratum = np.zeros(n) if units.stratum is None else units.stratum
        # Ranks, so that the order of the rows does not decide which unit a resample takes.
        ties = [own for own in (units.mass, units.weight) if own is not None]
        psu = np.argsort(np.lexsort((*ties, units.raw))) if units.psu is None else units.psu
        stratum, psu = (np.unique(own, return_inverse=True)[1] for own in (stratum, psu))
        if units.drawn is not None:
            return cls(stratum, psu, units.drawn[first_rows(stratum)])
        return cls(stratum, psu, np.bincount(stratum[first_rows(psu)]))

    def psus_in(self, group: Ints, count: int) -> Ints:
        """Count the first-stage units that have a member in each group."""
        return np.bincount(group[first_rows(combinations(group, self.psu))], minlength=count)

    def degrees_of_freedom(self, group: Ints, count: int) -> Ints:
        """Give each group's first-stage units less its strata."""
        strata = np.bincount(group[first_rows(combinations(group, self.stratum))], minlength=count)
        return self.psus_in(group, count) - strata

    def variance(self, scores: Floats, group: Ints, count: int) -> Floats:
        """Give the variance of each group's sum of scores, which add to 0 in the group.

        A stratum's other first-stage units count too, with totals of 0. One that is alone in its
        stratum is measured against 0, the mean over all strata.
        """
        piece = combinations(group, self.psu)
        first = first_rows(piece)
        totals = sum_by(piece, scores, len(first))
        cell = combinations(group[first], self.stratum[first])
        row = first[first_rows(cell)]
        drawn = self.drawn[self.stratum[row]]
        centre = np.where(drawn > 1, sum_by(cell, totals, len(row)) / drawn, 0)
        squares = sum_by(cell, (totals - centre[cell]) ** 2, len(row))
        squares += (drawn - np.bincount(cell)) * centre**2
        return sum_by(group[row], squares * drawn / np.maximum(drawn - 1, 1), count)

    def resamples(
        self, rows: Ints, samples: int, rng: np.random.Generator
    ) -> Iterator[tuple[Ints, Floats]]:
        """Yield what Rao and Wu's bootstrap draws of some rows, and the factors on their weights.

        It draws one first-stage unit fewer than each stratum has. A stratum's only one is left out
        or doubled, at even odds, which has the variance that `variance` gives it.
        """
        _, first, psu = np.unique(self.psu[rows], return_index=True, return_inverse=True)
        home = self.stratum[rows[first]]
        drawn = np.maximum(self.drawn, 2)
        strata = [(np.flatnonzero(home == h), drawn[h]) for h in np.unique(home)]
        factor = (drawn / (drawn - 1))[self.stratum]
        times = np.empty((samples, len(first)), dtype=np.int16)
        for own, size in strata:
            chances = np.append(np.full(len(own), 1 / size), 0)  # the last takes what is left
            times[:, own] = rng.multinomial(size - 1, chances, samples)[:, :-1]
        for counts in times:
            if (picked := np.repeat(rows, counts[psu])).size:
                yield picked, factor[picked]
