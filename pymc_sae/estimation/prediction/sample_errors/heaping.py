"""Rounding predictions as the sample's responses are rounded.

If a tenth of all incomes are reported as exactly 5,000, a smooth prediction puts half of those on
the wrong side of a line at 5,000.
"""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats

_LEAST_SHARE, _LEAST_COUNT = 0.01, 5
_CROWDED = 10  # times the share beyond a ceiling: well past where the two tails part
_CELLS = 4096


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
    return values[counts >= max(_LEAST_COUNT, _LEAST_SHARE * len(raw))]


def under_a_ceiling(raw: Floats, share_beyond: float) -> Floats:
    """Give the ends of the top values, if predictions would heap on the response's ceiling.

    Percentages crowd under 100 without reaching it, and predictions should do the same.
    """
    if share_beyond < _LEAST_SHARE / 2:
        return np.empty(0)
    return np.quantile(raw, [max(1 - _CROWDED * share_beyond, 0.5), 1], method="lower")


def match_heaps(raw: Floats, y: Floats, weight: Floats, replicates: Floats, ends: Floats) -> Heaps:
    """Match the quantiles of (draw, unit) replicates of ``y`` to the sample's, between ``ends``."""
    low, high = ends.min(), ends.max()
    order, weight = np.argsort(replicates, axis=None), weight / weight.sum()
    smooth, smooth_below = replicates.ravel()[order], np.cumsum(weight[order % len(raw)])
    smooth_below /= len(replicates)
    matched = np.interp([weight[raw < low].sum(), weight[raw <= high].sum()], smooth_below, smooth)
    start, stop = min(matched[0], y[raw == low][0]), max(matched[1], y[raw == high][0])
    if stop <= start:
        return NO_HEAPS
    step, order = (stop - start) / _CELLS, np.argsort(raw)
    shares = np.interp(start + step * (np.arange(_CELLS) + 0.5), smooth, smooth_below)
    values = raw[order][np.searchsorted(np.cumsum(weight[order])[:-1], shares)].clip(low, high)
    # A heap at the sample's end is a top or bottom code, which nothing passes.
    below, above = low if low == raw.min() else np.nan, high if high == raw.max() else np.nan
    return Heaps(float(start - step), float(1 / step), np.r_[below, values, above])
