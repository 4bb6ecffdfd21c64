"""Rounding predictions as the sample's responses are rounded.

If a tenth of all incomes are reported as exactly 5,000, a smooth prediction puts half of those on
the wrong side of a line at 5,000.
"""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.prediction import (
    HEAP_CELLS,
    LEAST_HEAP_COUNT,
    LEAST_HEAP_SHARE,
    LEAST_SHARE_BEYOND_CEILING,
    LOWEST_MATCHED_TOP_QUANTILE,
    MATCHED_TOP_MULTIPLE,
)


class Heaps(NamedTuple):
    """For each cell of the model's scale, the response to predict, or NaN to leave it smooth."""

    start: float
    density: float  # cells in one unit of the scale
    values: Floats  # the first and the last stand for everything beyond

    def rounded(self, y: Floats, smooth: Floats) -> Floats:
        """Round predictions, given on the model's scale and on the original one."""
        if not self.values.size:
            return smooth
        cells = np.clip((y - self.start) * self.density, 0, self.values.size - 1).astype(int)
        return np.where(np.isnan(self.values[cells]), smooth, self.values[cells])


NO_HEAPS = Heaps(0.0, 0.0, np.empty(0))


def heaped_values(raw: Floats) -> Floats:
    """List the values that many units share."""
    values, counts = np.unique(raw, return_counts=True)
    return values[counts >= max(LEAST_HEAP_COUNT, LEAST_HEAP_SHARE * len(raw))]


def under_a_ceiling(raw: Floats, share_beyond: float) -> Floats:
    """Return the range of the top values, if predictions would heap on the response's ceiling.

    Percentages crowd under 100 without reaching it, and predictions should do the same.
    """
    if share_beyond < LEAST_SHARE_BEYOND_CEILING:
        return np.empty(0)
    lowest_quantile = max(1 - MATCHED_TOP_MULTIPLE * share_beyond, LOWEST_MATCHED_TOP_QUANTILE)
    return np.quantile(raw, [lowest_quantile, 1], method="lower")


def _replicates_cdf(replicates: Floats, weight: Floats) -> tuple[Floats, Floats]:
    """Return the (draw, unit) replicates in order, and their weighted distribution function."""
    n_draws, n_units = replicates.shape
    order = np.argsort(replicates, axis=None)
    cdf = np.cumsum(weight[order % n_units]) / n_draws
    return replicates.ravel()[order], cdf


def _sample_quantiles(raw: Floats, weight: Floats, probabilities: Floats) -> Floats:
    """Return weighted quantiles that are all values of the sample."""
    order = np.argsort(raw)
    cdf = np.cumsum(weight[order])
    return raw[order][np.searchsorted(cdf[:-1], probabilities)]


def match_heaps(raw: Floats, y: Floats, weight: Floats, replicates: Floats, ends: Floats) -> Heaps:
    """Match the quantiles of (draw, unit) replicates of ``y`` to the sample's, between ``ends``.

    ``raw`` and ``ends`` are on the original scale, and ``y`` is on the model's.
    """
    low = ends.min()
    high = ends.max()
    weight = weight / weight.sum()
    sorted_replicates, cdf = _replicates_cdf(replicates, weight)

    # The cells cover the heaps themselves, and the replicates that have the same ranks.
    end_probabilities = [weight[raw < low].sum(), weight[raw <= high].sum()]
    matched_low, matched_high = np.interp(end_probabilities, cdf, sorted_replicates)
    start = min(matched_low, y[raw == low][0])
    stop = max(matched_high, y[raw == high][0])
    if stop <= start:
        return NO_HEAPS

    width = (stop - start) / HEAP_CELLS
    centres = start + width * (np.arange(HEAP_CELLS) + 0.5)
    probabilities = np.interp(centres, sorted_replicates, cdf)
    values = _sample_quantiles(raw, weight, probabilities).clip(low, high)
    # A heap at the sample's end is a top or bottom code, which nothing passes.
    below = low if low == raw.min() else np.nan
    above = high if high == raw.max() else np.nan
    return Heaps(float(start - width), float(1 / width), np.r_[below, values, above])
