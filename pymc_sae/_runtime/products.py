"""Products that round each row alike, however many rows come with it. BLAS does not."""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.jit import kernel


def times(rows: Floats, vector: Floats) -> Floats:
    """Give ``rows @ vector``."""
    total = np.zeros(len(rows))
    for column in np.flatnonzero(vector):
        total += rows[:, column] * vector[column]
    return total


class Design(NamedTuple):
    """Dense and indexed blocks on some rows."""

    x: Floats  # (row, coefficient of a dense block)
    codes: Ints  # (row, indexed block)
    multipliers: Floats  # (row, indexed block)
    offset: Floats

    def take(self, rows: Ints | slice) -> "Design":
        """Keep some rows."""
        return Design._make(values[rows] for values in self)


class Stacked(NamedTuple):
    """The coefficients of such blocks, with the draw as the last axis."""

    dense: Floats
    effects: Floats  # of all indexed blocks, end to end
    firsts: Ints  # where each block's start


@kernel(forceinline=True, _nrt=False)
def evaluate_row(design: Design, row: int, stacked: Stacked, start: int, out: Floats) -> None:
    """Write one row's sum in the draws from ``start``. Terms are added in a fixed order."""
    offset, x, beta = design.offset[row], design.x[row], stacked.dense
    for s in range(out.size):
        out[s] = offset
    for k in range(stacked.firsts.size):
        factor = design.multipliers[row, k]
        effects = stacked.effects[stacked.firsts[k] + design.codes[row, k], start:]
        for s in range(out.size):
            out[s] += factor * effects[s]
    for k in range(0, x.size - 3, 4):  # four at a time spare loads and stores of the sum
        a, b, c, d = x[k], x[k + 1], x[k + 2], x[k + 3]
        if a != 0 or b != 0 or c != 0 or d != 0:
            first, second = beta[k, start:], beta[k + 1, start:]
            third, fourth = beta[k + 2, start:], beta[k + 3, start:]
            for s in range(out.size):
                out[s] = out[s] + a * first[s] + b * second[s] + c * third[s] + d * fourth[s]
    for k in range(x.size - x.size % 4, x.size):
        a, first = x[k], beta[k, start:]
        for s in range(out.size):
            out[s] += a * first[s]
