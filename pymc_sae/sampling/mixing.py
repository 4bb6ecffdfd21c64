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
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel


@functools.lru_cache(maxsize=4)
def _normal_scores(count: int) -> Floats:
    """Tabulate Blom's scores at ranks 1, 1.5, 2, ..., since ties share their mean rank."""
    return special.ndtri((1 + np.arange(2 * count - 1) / 2 - 3 / 8) / (count + 1 / 4))


@helper(_nrt=False)
def _score(ordered: Floats, order: Ints, scores: Floats, out: Floats) -> None:
    """Write each value's score. ``order`` gives the places of the sorted values."""
    start = 0
    for stop in range(1, ordered.size + 1):
        if stop == ordered.size or ordered[stop] != ordered[start]:
            for position in range(start, stop):
                out[order[position]] = scores[start + stop - 1]
            start = stop


@helper(_nrt=False)
def _quantile(ordered: Floats, share: float) -> float:
    place = share * (ordered.size - 1)
    below = int(place)
    return ordered[below] + (ordered[below + 1] - ordered[below]) * (place - below)


@helper(_nrt=False)
def _fold(ordered: Floats, order: Ints, distances: Floats, places: Ints) -> None:
    """Sort the distances from the median, by walking in from both ends."""
    median, low, high = _quantile(ordered, 0.5), 0, ordered.size - 1
    for k in range(ordered.size - 1, -1, -1):
        is_low = median - ordered[low] > ordered[high] - median
        at = low if is_low else high
        distances[k], places[k] = abs(ordered[at] - median), order[at]
        low, high = low + is_low, high - 1 + is_low


@helper(fastmath=VECTORISE, _nrt=False)
def _autocovariance(centred: Floats, lag: int) -> float:
    total = 0.0
    for chain in range(centred.shape[0]):
        early, late = centred[chain], centred[chain, lag:]
        for draw in range(late.size):
            total += early[draw] * late[draw]
    return total / centred.size


@helper(fastmath=VECTORISE, _nrt=False)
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
    biased = _autocovariance(chains, np.int64(0))  # type: ignore[arg-type]
    return biased * length / (length - 1), biased + (squares - total**2 / count) / (count - 1)


@helper(_nrt=False)
def _rhat_and_ess(chains: Floats) -> tuple[float, float]:
    """Overwrite ``chains``. The ESS sums pairs of autocorrelations, by Geyer's monotone rule."""
    within, pooled = _centre(chains)
    if pooled <= 0:
        return 1.0, float(chains.size)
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


@kernel(_nrt=False)
def _measure(
    values: Floats,
    order: Ints,
    scores: Floats,
    work: Floats,
    room: Floats,
    places: Ints,
    out: Floats,
) -> None:
    """Fill a row of ``out`` for each row of ``values``. ``work`` is ``room[0]`` as split chains."""
    size, flat, ordered, distances = values.shape[1], room[0], room[1], room[2]
    for row in range(len(values)):
        own, at = values[row], order[row]
        for k in range(size):
            ordered[k] = own[at[k]]
        if not 0 < ordered[size - 1] - ordered[0] < math.inf:
            continue
        _score(ordered, at, scores, flat)
        rhat, out[row, 1] = _rhat_and_ess(work)
        _fold(ordered, at, distances, places)
        _score(distances, places, scores, flat)
        within, pooled = _centre(work)
        out[row, 0] = max(rhat, math.sqrt(pooled / within) if pooled > 0 else 1.0)
        out[row, 2] = math.inf
        for share in (0.05, 0.95):
            end = _quantile(ordered, share)
            for k in range(size):
                flat[k] = 1.0 if own[k] <= end else 0.0
            out[row, 2] = min(out[row, 2], _rhat_and_ess(work)[1])


def mixing_measures(draws: Floats) -> Floats:
    """Give R-hat, bulk ESS and tail ESS of (quantity, chain, draw) values, or NaN for none."""
    (count, chains, length), out = draws.shape, np.full((len(draws), 3), np.nan)
    if (half := length // 2) >= 4:
        split = (
            np.concatenate([draws[..., :half], draws[..., -half:]], axis=1) if length % 2 else draws
        )
        values = np.require(split.reshape(count, -1), requirements=["C", "W"])
        size = values.shape[1]
        room, places = np.empty((3, size)), np.empty(size, np.int64)
        work = room[0].reshape(2 * chains, half)
        _measure(values, np.argsort(values), _normal_scores(size), work, room, places, out)
        out[~np.isfinite(draws).all(axis=(1, 2))] = np.nan
    return out
