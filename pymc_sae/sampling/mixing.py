"""Rank-normalised split R-hat and effective sample sizes (Vehtari et al., 2021).

ArviZ gives the same numbers, and the tests hold these to it. But it takes longer to check a
small fit than the sampler takes to make one, so here the measures share their sorting, and
autocovariances are computed only as far as they are used.
"""

import functools
import math

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.jit import VECTORISE, kernel


@functools.lru_cache(maxsize=4)
def _normal_scores(count: int) -> Floats:
    """Tabulate Blom's scores at ranks 1, 1.5, 2, ..., since ties share their mean rank."""
    return special.ndtri((1 + np.arange(2 * count - 1) / 2 - 3 / 8) / (count + 1 / 4))


@kernel()
def _scored(values: Floats, order: Ints, scores: Floats) -> Floats:
    out, start = np.empty(values.size), 0
    for stop in range(1, values.size + 1):
        if stop == values.size or values[order[stop]] != values[order[start]]:
            for position in range(start, stop):
                out[order[position]] = scores[start + stop - 1]
            start = stop
    return out


@kernel(fastmath=VECTORISE)
def _autocovariance(centred: Floats, lag: int) -> float:
    total = 0.0
    for chain in range(centred.shape[0]):
        early, late = centred[chain], centred[chain, lag:]
        for draw in range(late.size):
            total += early[draw] * late[draw]
    return total / centred.size


@kernel(fastmath=VECTORISE)
def _centre(chains: Floats) -> tuple[float, float]:
    """Centre each chain in place; give the variance within chains and the pooled variance."""
    count, length = chains.shape
    total = squares = 0.0
    for chain in range(count):
        own, mean = chains[chain], 0.0
        for draw in range(length):
            mean += own[draw]
        mean /= length
        for draw in range(length):
            own[draw] -= mean
        total, squares = total + mean, squares + mean * mean
    biased = _autocovariance(chains, 0)
    return biased * length / (length - 1), biased + (squares - total**2 / count) / (count - 1)


@kernel()
def _rhat_and_ess(chains: Floats, with_ess: bool) -> tuple[float, float]:
    """Overwrite ``chains``. The ESS sums pairs of autocorrelations, by Geyer's monotone rule."""
    within, pooled = _centre(chains)
    if pooled <= 0 or not with_ess:
        return (math.sqrt(pooled / within) if pooled > 0 else 1.0), float(chains.size)
    total, ceiling, even, lag = 0.0, math.inf, 1.0, 0
    while True:
        odd = 1 - (within - _autocovariance(chains, lag + 1)) / pooled
        if even + odd <= 0 or lag + 4 >= chains.shape[1]:
            break
        ceiling = min(ceiling, even + odd)
        total += ceiling
        lag += 2
        even = 1 - (within - _autocovariance(chains, lag)) / pooled
    time = max(2 * total - 1 + max(even, 0.0), 1 / math.log10(chains.size))
    return math.sqrt(pooled / within), chains.size / time


def mixing_measures(draws: Floats) -> tuple[float, float, float]:
    """Give R-hat, bulk ESS and tail ESS of (chain, draw) values, or NaN if there are none."""
    half = draws.shape[1] // 2
    if half < 4 or not np.isfinite(draws).all() or draws.min() == draws.max():
        return np.nan, np.nan, np.nan
    values = np.concatenate([draws[:, :half], draws[:, -half:]]).ravel()
    scores, order = _normal_scores(values.size), np.argsort(values)
    ranks = np.array([0.05, 0.5, 0.95]) * (values.size - 1)
    low, median, high = np.interp(ranks, np.arange(values.size), values[order])
    folded = np.abs(values - median)

    rhat, bulk = _rhat_and_ess(_scored(values, order, scores).reshape(-1, half), True)
    rhat_folded = _rhat_and_ess(
        _scored(folded, np.argsort(folded), scores).reshape(-1, half), False
    )[0]
    tails = [
        _rhat_and_ess((values <= end).astype(float).reshape(-1, half), True)[1]
        for end in (low, high)
    ]
    return max(rhat, rhat_folded), bulk, min(tails)
