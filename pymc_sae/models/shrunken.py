"""The posterior of one block's variance, from independent estimates of its coefficients.

An estimate is held as its information d and its canonical mean t, which is d times the estimate.
"""

from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae.constants.priors import SD_PRIOR_DF

# A block's log variance has its posterior tabulated on a grid, and then on a finer one.
_GRID = np.linspace(-16, 12, 141)  # about the log of the least variance that the data can detect
_GRID_TAIL = 1e-4  # the finer grid leaves out this probability at each end,
_GRID_MARGIN = 0.2  # but for this margin
QUANTILES = (0.16, 0.5, 0.84)  # for a normal, the mean and one SD to each side
_SUBSET_SIZE = 1000  # over twice as many estimates are thinned to about so many
# A flat prior on the variance of fewer estimates gives a posterior with no mean, or an improper one
# that a user's prior must mend. The prior then tapers off, from this far below the grid's end.
_FEWEST_FOR_FLAT_PRIOR = 5
_TAPER_DISTANCE = 6


def _log_prior(grid: Floats, scale: float, n_estimates: int) -> Floats:
    """Return the log prior density of log variances: from a half-t on the SD, or else flat."""
    if np.isfinite(scale):
        ratio = np.exp(grid) / (SD_PRIOR_DF * scale**2)
        return 0.5 * grid - (SD_PRIOR_DF + 1) / 2 * np.log1p(ratio)
    if n_estimates < _FEWEST_FOR_FLAT_PRIOR:
        return grid - np.log1p(np.exp(grid - grid[-1] + _TAPER_DISTANCE))
    return grid


@dataclass(frozen=True)
class Shrunken:
    """One block's coefficients as independent estimates."""

    information: Floats
    canonical_mean: Floats
    positions: Ints | None = None  # of a dense block, with the rotation that makes them so
    rotation: Floats | None = None

    def log_variance(self, scale: float) -> Floats:
        """Return the 16%, 50% and 84% points of the log variance's posterior."""
        is_informed = self.information > 0
        d = self.information[is_informed]
        t = self.canonical_mean[is_informed]
        n_informed = len(d)
        if n_informed > 2 * _SUBSET_SIZE:
            stride = n_informed // _SUBSET_SIZE
            d = d[::stride]
            t = t[::stride]

        def cdf_on(grid: Floats) -> Floats:
            variance = np.exp(grid)[:, None]
            terms = t**2 * variance / (1 + variance * d) - np.log1p(variance * d)
            log_likelihood = 0.5 * terms.sum(axis=1) * n_informed / max(len(d), 1)
            log_density = log_likelihood + _log_prior(grid, scale, len(d))
            mass = np.exp(log_density - log_density.max())
            return (np.cumsum(mass) - mass / 2) / mass.sum()

        detectable = 1 / np.median(d) if d.size else np.inf
        coarse = _GRID + np.log(min(scale**2, detectable))
        low, high = np.interp([_GRID_TAIL, 1 - _GRID_TAIL], cdf_on(coarse), coarse)
        fine = np.linspace(low - _GRID_MARGIN, high + _GRID_MARGIN, len(coarse))
        return np.interp(QUANTILES, cdf_on(fine), fine)
