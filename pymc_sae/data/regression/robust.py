"""A centre and a spread that wild values cannot move."""

import numpy as np

from pymc_sae._runtime.arrays import Floats

_SDS_IN_A_MAD = 1.482602218505602


def robust_sd(values: Floats) -> float:
    """Give the SD that the median absolute deviation implies, ignoring ties at the median."""
    deviations = np.abs(values - np.median(values))
    typical = np.median(deviations)
    if not typical and deviations.any():
        typical = np.median(deviations[deviations > 0])
    return float(_SDS_IN_A_MAD * typical)


def robust_range(values: Floats, sds: float) -> tuple[float, float]:
    """Give the range within some robust SDs of the median, or no bounds if the values are equal."""
    sd, middle = robust_sd(values), float(np.median(values))
    reach = sds * sd if sd else np.inf
    return middle - reach, middle + reach


def winsorised(values: Floats) -> Floats:
    """Pull in values that lie both in the outer 2% and over 5 robust SDs from the median."""
    low, middle, high = np.quantile(values, [0.02, 0.5, 0.98], method="nearest")
    reach = 5 * robust_sd(values)
    return np.clip(values, min(low, middle - reach), max(high, middle + reach))
