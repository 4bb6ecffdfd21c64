"""The plain loop with its two slowest steps compiled, for counts and categories."""

from dataclasses import dataclass
from typing import Self

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import helper, kernel
from pymc_sae._runtime.kernels.matmul import (
    TILE_DRAWS,
    TILE_ROWS,
    BlockDesign,
    Stacked,
    evaluate_rows,
)
from pymc_sae.estimation.prediction.census.exact_sums import two_sum
from pymc_sae.estimation.prediction.census.plain_loop import PartRows, PlainLoop
from pymc_sae.estimation.prediction.census.posterior import CensusPosterior

_two_sum = helper(_nrt=False)(two_sum)


@kernel(_nrt=False)
def _write_sums_of_blocks(
    design: BlockDesign, stacked: Stacked, start: int, stop: int, work: Floats, out: Floats
) -> None:
    evaluate_rows(design, 0, design.offset.size, stacked, start, stop, work)
    for draw in range(out.shape[0]):
        for row in range(out.shape[1]):
            out[draw, row] = work[row, draw]


@kernel(_nrt=False)
def _add_exactly(terms: Floats, groups: Ints, high: Floats, low: Floats) -> None:
    for row in range(groups.size):
        group = groups[row]
        for draw in range(len(terms)):
            total, error = _two_sum(high[group, draw], terms[draw, row])
            high[group, draw] = total
            low[group, draw] += error


@dataclass(frozen=True)
class DiscreteLoop(PlainLoop):
    """A speed-up of `PlainLoop`, which draws the same random numbers."""

    stacked: tuple[Stacked, ...]  # each part's coefficients

    @classmethod
    def of(cls, posterior: CensusPosterior) -> Self:
        """Arrange the draws for the kernels."""
        draws = posterior.draws.__getitem__
        return cls(posterior, tuple(part.mean.stacked(draws) for part in posterior.structure.parts))

    def sum_of_blocks(self, rows: PartRows, draws: slice) -> Floats:
        """Return the (draw, unit) sum of the mean's blocks."""
        n_rows = len(rows.new_cluster)
        n_draws = draws.stop - draws.start
        work = np.empty((n_rows + TILE_ROWS, n_draws + TILE_DRAWS))
        sums = np.empty((n_draws, n_rows))
        stacked = self.stacked[rows.number]
        _write_sums_of_blocks(rows.mean, stacked, draws.start, draws.stop, work, sums)
        return sums

    def add_terms(self, terms: Floats, groups: Ints, high: Floats, low: Floats) -> None:
        """Add (draw, unit) terms to their groups' (group, draw) sums."""
        _add_exactly(terms, groups, high, low)
