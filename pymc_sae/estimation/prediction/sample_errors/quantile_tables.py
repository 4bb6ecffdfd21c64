"""A draw's errors as a table of quantiles, for each band of fitted values."""

from typing import Any, NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import kernel
from pymc_sae.constants.prediction import (
    BAND_COUNT_DIVISOR,
    FEWEST_UNITS_PER_BAND,
    KNOTS_PER_BAND,
    MOST_BANDS,
)
from pymc_sae.structure.families.noise import Noise

# An error is drawn by picking one of these equally likely cells of the distribution. The table has
# one quantile for each slot, which is one cell wide in the far tails and wider towards the middle.
CELLS = 4096
_TAIL_WIDTHS = np.repeat([1, 2, 4, 8, 16], [16, 8, 8, 8, 8])
_MIDDLE_WIDTH = 32
_MIDDLE_SLOTS = (CELLS - 2 * _TAIL_WIDTHS.sum()) // _MIDDLE_WIDTH
_SLOT_WIDTHS = np.r_[_TAIL_WIDTHS, np.full(_MIDDLE_SLOTS, _MIDDLE_WIDTH), _TAIL_WIDTHS[::-1]]
_SLOT_STARTS = np.cumsum(_SLOT_WIDTHS) - _SLOT_WIDTHS
_SLOTS = len(_SLOT_WIDTHS)
_IS_EVEN_SLOT = np.arange(_SLOTS) % 2 == 0
SLOT_OF_CELL = np.repeat(np.arange(_SLOTS), _SLOT_WIDTHS).astype(np.uint8)

_ROUNDING = 1e-9  # of a cumulative sum, which must not leave the last slots unfilled


def band_knots(fitted: Floats, banded: bool) -> Floats:
    """Return (2, knot): fitted values, and their places among the bands' centres 0, 1, 2, ...

    Bands hold equal shares of the sample, and a unit between two centres belongs to both.
    """
    one_band = np.zeros((2, 1))
    if not banded:
        return one_band
    n_units = len(fitted)
    n_bands = round(n_units ** (1 / 3) / BAND_COUNT_DIVISOR)
    n_bands = min(n_bands, n_units // FEWEST_UNITS_PER_BAND, MOST_BANDS)
    n_bands = max(n_bands, 1)
    places = np.linspace(0, n_bands - 1, (n_bands - 1) * KNOTS_PER_BAND + 1)
    values = np.quantile(fitted, (places + 0.5) / n_bands)
    if not (np.diff(values) > 0).all():  # tied fitted values cannot be told apart
        return one_band
    return np.array([values, places])


@kernel(_nrt=False)
def _fill_quantiles(
    errors: Floats,
    order: Ints,
    shares: Floats,
    places: Floats,
    probabilities: Floats,
    scratch: Floats,
    out: Any,
) -> None:
    """Write one draw's (band, slot) weighted quantiles. ``scratch`` is (3, band + 1) zeros."""
    band_totals = scratch[0]
    cumulative = scratch[1]
    next_slot = scratch[2]
    for unit in range(errors.size):
        band = int(places[unit])
        band_totals[band] += shares[unit] * (band + 1 - places[unit])
        band_totals[band + 1] += shares[unit] * (places[unit] - band)
    for unit in order:
        lower_band = int(places[unit])
        for band in range(lower_band, min(lower_band + 2, len(out))):
            cumulative[band] += shares[unit] * (1 - abs(places[unit] - band))
            reached = cumulative[band] * (1 + _ROUNDING)
            slot = int(next_slot[band])
            while slot < probabilities.size and probabilities[slot] * band_totals[band] < reached:
                out[band, slot] = errors[unit]
                slot += 1
            next_slot[band] = slot


def _slot_probabilities(uniform: float) -> Floats:
    """Return the probability, within each slot, whose quantile stands for the slot.

    Any fixed point of the slots would bias the tails, so it is random. Neighbouring slots take
    opposite points, so that their errors cancel.
    """
    within_slot = np.where(_IS_EVEN_SLOT, uniform, 1 - uniform)
    return (_SLOT_STARTS + within_slot * _SLOT_WIDTHS) / CELLS


def tabulate(errors: Floats, shares: Floats, places: Floats) -> Any:
    """Return the (draw, band, slot) quantiles of (draw, unit) errors with bootstrap shares."""
    n_bands = int(np.ceil(places.max())) + 1
    table = np.empty((len(errors), n_bands, _SLOTS), np.float32)
    for draw, order in enumerate(np.argsort(errors)):
        # The low bits of the first unit's bootstrap weight serve as a uniform random number. They
        # are as good as independent of its size, and change with the draw, so no generator is used.
        uniform = (shares[draw, 0] * 2**20) % 1
        probabilities = _slot_probabilities(uniform)
        scratch = np.zeros((3, n_bands + 1))
        _fill_quantiles(
            errors[draw], order, shares[draw], places, probabilities, scratch, table[draw]
        )
    return table


class ErrorTable(NamedTuple):
    """Tabulated errors, with some units' places in the table."""

    quantiles: Any  # (draw, band, slot)
    places: Floats  # of each unit among the bands
    shifts: Floats | float = 0.0  # (draw, unit): added to the errors

    def draw(self, noise: Noise) -> Floats:
        """Draw (draw, unit) errors. A unit between two bands takes the nearer more often."""
        cells, uniform = noise.integer_and_uniform(CELLS)
        bands = (self.places + uniform).astype(int)
        draws = np.arange(len(self.quantiles))[:, None]
        return self.quantiles[draws, bands, SLOT_OF_CELL[cells]] + self.shifts
