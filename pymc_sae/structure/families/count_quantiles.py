"""Quantiles of counts, which turn uniform numbers into draws at a cost that does not grow.

SciPy's are the plain path. They search for each quantile, which is a hundred times as slow.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import helper, kernel
from pymc_sae.constants.prediction import (
    EXPANSION_LEAST_VARIANCE,
    EXPANSION_MOST_SKEWNESS,
    GAMMA_LEAST_MEAN,
)

_ROUNDING_VARIANCE = 1 / 12
_NEGLIGIBLE_CHANCE = 1e-18  # ends a search that rounding has kept short of its level
_LEAST_LEVEL = 2.0**-54  # half a step of a uniform number, which keeps its normal score finite


@helper(_nrt=False)
def _expanded(z: float, mean: float, variance: float, third: float, fourth: float) -> float:
    """Return the whole number at normal score z, from a count's first four cumulants."""
    sd = math.sqrt(variance - _ROUNDING_VARIANCE)  # rounding adds that back
    skewness = third / sd**3
    kurtosis = fourth / sd**4
    first_order = skewness * (z * z - 1) / 6
    second_order = kurtosis * z * (z * z - 3) / 24 - skewness**2 * z * (2 * z * z - 5) / 36
    return max(np.rint(mean + sd * (z + first_order + second_order)), 0.0)


@helper(_nrt=False)
def _searched(level: float, chance_of_zero: float, constant: float, slope: float) -> float:
    """Add up the chances of 0, 1, 2 and so on, until they pass a level.

    The chance of k + 1 is that of k, times (constant + slope * k) / (k + 1).
    """
    count = 0.0
    chance = chance_of_zero
    cumulative = chance
    while cumulative <= level:
        chance *= (constant + slope * count) / (count + 1)
        if not chance > _NEGLIGIBLE_CHANCE * cumulative:
            break
        cumulative += chance
        count += 1
    return count


@kernel(_nrt=False)
def _binomial_into(levels: Floats, z: Floats, trials: Floats, chances: Floats, out: Floats) -> None:
    for i in range(out.size):
        n = trials[i]
        p = chances[i]
        variance = n * p * (1 - p)
        if variance >= EXPANSION_LEAST_VARIANCE:
            third = variance * (1 - 2 * p)
            fourth = variance * (1 - 6 * p * (1 - p))
            out[i] = min(_expanded(z[i], n * p, variance, third, fourth), n)
            continue
        # The rarer outcome is counted, so the search is short.
        rare_chance = min(p, 1 - p)
        odds = rare_chance / (1 - rare_chance)
        chance_of_none = math.exp(n * math.log1p(-rare_chance))
        level = levels[i] if p <= 0.5 else 1 - levels[i]
        n_rare = min(_searched(level, chance_of_none, n * odds, -odds), n)
        out[i] = n_rare if p <= 0.5 else n - n_rare


@kernel(_nrt=False)
def _negative_binomial_into(
    levels: Floats, z: Floats, means: Floats, dispersions: Floats, out: Floats
) -> None:
    """Write the quantiles, but NaN for those that are left to the gamma distribution."""
    for i in range(out.size):
        mean = means[i]
        excess = mean * dispersions[i]  # the variance over the mean, less 1
        variance = mean * (1 + excess)
        third = variance * (1 + 2 * excess)
        is_wide = variance >= EXPANSION_LEAST_VARIANCE
        if is_wide and third <= EXPANSION_MOST_SKEWNESS * variance * math.sqrt(variance):
            fourth = variance * (1 + 6 * excess * (1 + excess))
            out[i] = _expanded(z[i], mean, variance, third, fourth)
        elif mean >= GAMMA_LEAST_MEAN:
            out[i] = math.nan
        else:
            log_ratio = math.log1p(excess) / excess if excess > 0 else 1.0
            chance_of_zero = math.exp(-mean * log_ratio)
            out[i] = _searched(
                levels[i], chance_of_zero, mean / (1 + excess), excess / (1 + excess)
            )


def _quantiles(
    write: Callable[..., None], levels: Floats, first: Floats, second: Floats, needs_scores: bool
) -> Floats:
    """Run a kernel on the levels, their normal scores and two parameters, which broadcast."""
    flat_levels, flat_first, flat_second = (
        np.require(np.broadcast_to(values, levels.shape), float, ["C", "W"]).ravel()
        for values in (levels, first, second)
    )
    scores = special.ndtri(np.maximum(flat_levels, _LEAST_LEVEL)) if needs_scores else flat_levels
    out = np.empty(levels.size)
    write(flat_levels, scores, flat_first, flat_second, out)
    return out.reshape(levels.shape)


def binomial_quantiles(levels: Floats, trials: Floats, chances: Floats) -> Floats:
    """Return numbers of successes in whole numbers of trials, at levels in [0, 1)."""
    largest_variance = np.max(trials) / 4
    needs_scores = bool(largest_variance >= EXPANSION_LEAST_VARIANCE)
    return _quantiles(_binomial_into, levels, trials, chances, needs_scores)


def negative_binomial_quantiles(levels: Floats, means: Floats, dispersions: Floats) -> Floats:
    """Return counts whose variance is mean + dispersion * mean**2, at levels in [0, 1)."""
    variances = means * (1 + means * dispersions)
    needs_scores = bool(np.max(variances) >= EXPANSION_LEAST_VARIANCE)
    counts = _quantiles(_negative_binomial_into, levels, means, dispersions, needs_scores)
    is_left = np.isnan(counts)
    if is_left.any():
        large_means = np.broadcast_to(means, levels.shape)[is_left]
        scales = np.broadcast_to(variances, levels.shape)[is_left] / large_means
        gammas = special.gammaincinv(large_means / scales, levels[is_left])
        counts[is_left] = np.rint(scales * gammas)
    return counts
