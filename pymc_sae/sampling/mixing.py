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

# The columns of the results.
_RHAT = 0
_BULK_ESS = 1
_TAIL_ESS = 2

# These two are part of the measures' definitions.
_BLOM_OFFSET = 3 / 8
_TAIL_PROBABILITIES = (0.05, 0.95)

_SHORTEST_HALF_CHAIN = 4  # draws, which give two pairs of autocorrelations


@functools.lru_cache(maxsize=4)
def _normal_scores(count: int) -> Floats:
    """Tabulate Blom's scores at ranks 1, 1.5, 2, ..., since ties share their mean rank."""
    ranks = 1 + np.arange(2 * count - 1) / 2
    return special.ndtri((ranks - _BLOM_OFFSET) / (count + 1 - 2 * _BLOM_OFFSET))


@helper(_nrt=False)
def _rank_normalise(ordered: Floats, order: Ints, scores: Floats, out: Floats) -> None:
    """Write each value's normal score. ``order`` holds the positions of the sorted values."""
    start = 0  # of a run of ties
    for stop in range(1, ordered.size + 1):
        if stop == ordered.size or ordered[stop] != ordered[start]:
            for k in range(start, stop):
                out[order[k]] = scores[start + stop - 1]  # at the run's mean rank
            start = stop


@helper(_nrt=False)
def _quantile(ordered: Floats, probability: float) -> float:
    """Interpolate linearly between sorted values."""
    position = probability * (ordered.size - 1)
    below = int(position)
    return ordered[below] + (ordered[below + 1] - ordered[below]) * (position - below)


@helper(_nrt=False)
def _fold(ordered: Floats, order: Ints, distances: Floats, distance_order: Ints) -> None:
    """Write the sorted distances from the median, and their positions, from both ends inwards."""
    median = _quantile(ordered, 0.5)
    low = 0
    high = ordered.size - 1
    for k in range(ordered.size - 1, -1, -1):
        is_low_further = median - ordered[low] > ordered[high] - median
        furthest = low if is_low_further else high
        distances[k] = abs(ordered[furthest] - median)
        distance_order[k] = order[furthest]
        low = low + 1 if is_low_further else low
        high = high if is_low_further else high - 1


@helper(fastmath=VECTORISE, _nrt=False)
def _autocovariance(centred: Floats, lag: int) -> float:
    """Return the mean over chains of the biased estimate at one lag."""
    total = 0.0
    for chain in range(centred.shape[0]):
        early = centred[chain]
        late = centred[chain, lag:]
        for draw in range(late.size):
            total += early[draw] * late[draw]
    return total / centred.size


@helper(fastmath=VECTORISE, _nrt=False)
def _centre(chains: Floats) -> tuple[float, float]:
    """Centre each chain in place; return the variance within chains and the pooled variance."""
    n_chains, n_draws = chains.shape
    sum_of_means = 0.0
    sum_of_squared_means = 0.0
    for chain in range(n_chains):
        draws = chains[chain]
        mean = 0.0
        for draw in range(n_draws):
            mean += draws[draw]
        mean /= n_draws
        for draw in range(n_draws):
            draws[draw] -= mean
        sum_of_means += mean
        sum_of_squared_means += mean * mean
    # A literal 0 would compile the function a second time.
    biased_within = _autocovariance(chains, np.int64(0))  # type: ignore[arg-type]
    within = biased_within * n_draws / (n_draws - 1)
    between = (sum_of_squared_means - sum_of_means**2 / n_chains) / (n_chains - 1)
    return within, biased_within + between


@helper(_nrt=False)
def _rhat(within: float, pooled: float) -> float:
    return math.sqrt(pooled / within) if pooled > 0 else 1.0


@helper(_nrt=False)
def _ess(centred: Floats, within: float, pooled: float) -> float:
    """Return the effective sample size, by Geyer's initial monotone sequence.

    That sums the autocorrelations in pairs, at an even lag and the next, while a pair is positive.
    No pair counts for more than the one before it.
    """
    if pooled <= 0:
        return float(centred.size)
    sum_of_pairs = 0.0
    least_pair = math.inf
    lag = 0
    even = 1.0
    while True:
        odd = 1 - (within - _autocovariance(centred, lag + 1)) / pooled
        if even + odd <= 0 or lag + 4 >= centred.shape[1]:  # the next pair would reach the end
            break
        least_pair = min(least_pair, even + odd)
        sum_of_pairs += least_pair
        lag += 2
        even = 1 - (within - _autocovariance(centred, lag)) / pooled
    autocorrelation_time = 2 * sum_of_pairs - 1 + max(even, 0.0)
    shortest_time = 1 / math.log10(centred.size)  # which caps the ESS of antithetic chains
    return centred.size / max(autocorrelation_time, shortest_time)


@kernel(_nrt=False)
def _measure(
    values: Floats,
    orders: Ints,
    scores: Floats,
    transformed: Floats,
    half_chains: Floats,
    ordered: Floats,
    distances: Floats,
    distance_order: Ints,
    out: Floats,
) -> None:
    """Fill a row of ``out`` for each row of ``values``, unless that is constant or not finite.

    The arrays between ``scores`` and ``out`` are scratch space, for one row at a time.
    ``half_chains`` is a view of ``transformed``, as (half chain, draw).
    """
    size = values.shape[1]
    for row in range(len(values)):
        draws = values[row]
        order = orders[row]
        for k in range(size):
            ordered[k] = draws[order[k]]
        if not 0 < ordered[size - 1] - ordered[0] < math.inf:
            continue

        _rank_normalise(ordered, order, scores, transformed)
        within, pooled = _centre(half_chains)
        bulk_rhat = _rhat(within, pooled)
        out[row, _BULK_ESS] = _ess(half_chains, within, pooled)

        # Distances from the median show chains that differ in spread.
        _fold(ordered, order, distances, distance_order)
        _rank_normalise(distances, distance_order, scores, transformed)
        within, pooled = _centre(half_chains)
        out[row, _RHAT] = max(bulk_rhat, _rhat(within, pooled))

        tail_ess = math.inf
        for probability in _TAIL_PROBABILITIES:
            quantile = _quantile(ordered, probability)
            for k in range(size):
                transformed[k] = 1.0 if draws[k] <= quantile else 0.0
            within, pooled = _centre(half_chains)
            tail_ess = min(tail_ess, _ess(half_chains, within, pooled))
        out[row, _TAIL_ESS] = tail_ess


def mixing_measures(draws: Floats) -> Floats:
    """Give R-hat, bulk ESS and tail ESS of (quantity, chain, draw) values, or NaN for none."""
    n_quantities, n_chains, n_draws = draws.shape
    out = np.full((n_quantities, 3), np.nan)
    half = n_draws // 2
    if half < _SHORTEST_HALF_CHAIN:
        return out

    halves = draws
    if n_draws % 2 == 1:  # leave out the middle draw
        halves = np.concatenate([draws[..., :half], draws[..., -half:]], axis=1)
    values = np.require(halves.reshape(n_quantities, -1), requirements=["C", "W"])
    size = values.shape[1]
    transformed = np.empty(size)
    _measure(
        values,
        orders=np.argsort(values),
        scores=_normal_scores(size),
        transformed=transformed,
        half_chains=transformed.reshape(2 * n_chains, half),
        ordered=np.empty(size),
        distances=np.empty(size),
        distance_order=np.empty(size, np.int64),
        out=out,
    )
    out[~np.isfinite(draws).all(axis=(1, 2))] = np.nan
    return out
