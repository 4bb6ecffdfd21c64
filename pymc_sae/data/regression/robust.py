"""A centre and a spread that wild values cannot move."""

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.response import (
    SDS_IN_A_MAD,
    WINSORISING_HIGH_QUANTILE,
    WINSORISING_LOW_QUANTILE,
    WINSORISING_SDS,
)


def robust_sd(values: Floats) -> float:
    """Return the SD that the median absolute deviation implies.

    If most values tie at the median, the deviations of the others are used.
    """
    deviations = np.abs(values - np.median(values))
    mad = np.median(deviations)
    if mad == 0 and deviations.any():
        mad = np.median(deviations[deviations > 0])
    return float(SDS_IN_A_MAD * mad)


def robust_range(values: Floats, sds: float) -> tuple[float, float]:
    """Return the range within some robust SDs of the median, or no bounds if all are equal."""
    sd = robust_sd(values)
    median = float(np.median(values))
    half_width = sds * sd if sd else np.inf
    return median - half_width, median + half_width


def winsorised(values: Floats) -> Floats:
    """Clip the values that are both in the outer quantiles and far from the median."""
    levels = [WINSORISING_LOW_QUANTILE, 0.5, WINSORISING_HIGH_QUANTILE]
    low, median, high = np.quantile(values, levels, method="nearest")
    half_width = WINSORISING_SDS * robust_sd(values)
    return np.clip(values, min(low, median - half_width), max(high, median + half_width))
