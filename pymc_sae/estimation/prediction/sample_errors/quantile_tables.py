"""A draw's errors as a table of quantiles, for each band of fitted values."""

from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import kernel

# Cells have equal chances. Away from the tails, several share one slot of the table.
CELLS = 4096
_TAIL = np.repeat([1, 2, 4, 8, 16], [16, 8, 8, 8, 8])
_WIDTHS = np.r_[_TAIL, np.full((CELLS - 2 * _TAIL.sum()) // 32, 32), _TAIL[::-1]]
_STARTS = np.cumsum(_WIDTHS) - _WIDTHS
SLOT_OF_CELL = np.repeat(np.arange(len(_WIDTHS)), _WIDTHS).astype(np.uint8)

_MOST_BANDS = 8
_KNOTS_IN_A_BAND = 4


def band_knots(fitted: Floats, banded: bool) -> Floats:
    """Give (2, knot): fitted values, and their places among the bands' centres 0, 1, 2, ...

    Bands hold equal shares of the sample, and a unit between two centres belongs to both.
    """
    bands = min(round(len(fitted) ** (1 / 3) / 1.7), len(fitted) // 40, _MOST_BANDS)
    places = np.linspace(0, max(bands - 1, 0), max(bands - 1, 0) * _KNOTS_IN_A_BAND + 1)
    values = np.quantile(fitted, (places + 0.5) / max(bands, 1))
    if not banded or not (np.diff(values) > 0).all():
        return np.zeros((2, 1))
    return np.array([values, places])


@kernel(_nrt=False)
def _fill(
    errors: Floats, order: Ints, shares: Floats, places: Floats, at: Floats, work: Floats, out: Any
) -> None:
    totals, sums, filled = work[0], work[1], work[2]
    for j in range(errors.size):
        band = int(places[j])
        totals[band] += shares[j] * (band + 1 - places[j])
        totals[band + 1] += shares[j] * (places[j] - band)
    for j in order:
        for band in range(int(places[j]), min(int(places[j]) + 2, len(out))):
            sums[band] += shares[j] * (1 - abs(places[j] - band))
            slot = int(filled[band])
            while slot < at.size and at[slot] * totals[band] < sums[band] * (1 + 1e-9):
                out[band, slot] = errors[j]
                slot += 1
            filled[band] = slot


def tabulate(errors: Floats, shares: Floats, places: Floats) -> Any:
    """Give the (draw, band, slot) table of (draw, unit) errors that have these shares."""
    bands = int(np.ceil(places.max())) + 1
    table = np.empty((len(errors), bands, len(_WIDTHS)), np.float32)
    for own, order, weights, out in zip(errors, np.argsort(errors), shares, table, strict=True):
        # Any one place in the slots would bias the tails, so it changes with the draw. Neighbouring
        # slots take opposite places, so that their errors cancel.
        within = np.abs(np.arange(len(_WIDTHS)) % 2 - weights[0] * 2**20 % 1)
        at = (_STARTS + within * _WIDTHS) / CELLS
        _fill(own, order, weights, places, at, np.zeros((3, bands + 1)), out)
    return table


def draw_errors(rng: np.random.Generator, table: Any, places: Floats) -> Floats:
    """Draw (draw, unit) errors from a table, for units at these places."""
    shape = len(table), len(places)
    bands = (places + rng.random(shape)).astype(int)
    slots = SLOT_OF_CELL[rng.integers(CELLS, size=shape)]
    return table[np.arange(len(table))[:, None], bands, slots]
