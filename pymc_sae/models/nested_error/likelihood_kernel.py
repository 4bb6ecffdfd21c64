"""The mixture's log likelihood and its gradient, in one pass over the rows."""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae._runtime.kernels.prefetching import prefetch
from pymc_sae._runtime.kernels.vectormath import vector_exp

_STRIP = 32  # rows between two requests for memory
_CACHED_BYTES = 8_000_000  # a larger design is unlikely to stay in the processor's caches
_LONG_RUN = 16  # rows of one area in a row, from which a vectorised loop for each run pays


# These run for every block, so they are compiled without reference counting.
@helper(_nrt=False)
def _find_long_runs(areas: Ints, count: int, bounds: Ints) -> int:
    """Count the runs of one area and write their ``bounds``, or give 0 if they are short."""
    changes = descents = 0
    for j in range(count - 1):
        changes += areas[j + 1] != areas[j]
        descents += areas[j + 1] < areas[j]
    if descents or _LONG_RUN * changes > count:
        return 0
    end = 0
    for run in range(changes + 1):
        area = areas[end]
        while end + 8 < count and areas[end + 8] == area:
            end += 8
        while end < count and areas[end] == area:
            end += 1
        bounds[run + 1] = end
    return changes + 1


@helper(fastmath=VECTORISE, _nrt=False)
def _subtract_effects(
    r: Floats, count: int, y: Floats, areas: Ints, bounds: Ints, runs: int, v: Floats
) -> None:
    for run in range(runs):
        effect = v[areas[bounds[run]]]
        for j in range(bounds[run], bounds[run + 1]):
            r[j] = y[j] - effect
    if not runs:
        for row in range(count):
            r[row] = y[row] - v[np.uint64(areas[row])]


@helper(fastmath=VECTORISE, _nrt=False)
def _add_by_area(r: Floats, count: int, areas: Ints, bounds: Ints, runs: int, d_v: Floats) -> None:
    for run in range(runs):
        total = 0.0
        for j in range(bounds[run], bounds[run + 1]):
            total += r[j]
        d_v[areas[bounds[run]]] += total
    if not runs:
        for row in range(count):
            d_v[np.uint64(areas[row])] += r[row]


@helper(fastmath=VECTORISE, _nrt=False)
def _subtract_fit(r: Floats, count: int, x: Floats, gamma: Floats) -> None:
    q = gamma.size
    for k in range(0, q - 2, 3):  # three columns at a time spare loads and stores of r
        a, b, c = gamma[k], gamma[k + 1], gamma[k + 2]
        for j in range(count):
            r[j] -= a * x[k, j] + b * x[k + 1, j] + c * x[k + 2, j]
    for k in range(q - q % 3, q):
        a = gamma[k]
        for j in range(count):
            r[j] -= a * x[k, j]


@helper(fastmath=VECTORISE, _nrt=False)
def _add_scores(r: Floats, count: int, x: Floats, d_gamma: Floats) -> None:
    q = d_gamma.size
    for k in range(0, q - 2, 3):
        a = b = c = 0.0
        for j in range(count):
            a += r[j] * x[k, j]
            b += r[j] * x[k + 1, j]
            c += r[j] * x[k + 2, j]
        d_gamma[k] += a
        d_gamma[k + 1] += b
        d_gamma[k + 2] += c
    for k in range(q - q % 3, q):
        total = 0.0
        for j in range(count):
            total += r[j] * x[k, j]
        d_gamma[k] += total


@helper(fastmath=VECTORISE, _nrt=False)
def _score_block(
    r: Floats, scratch: Floats, count: int, odds: float, narrow: float, wide: float, x: Floats
) -> tuple[float, float, float, float, float]:
    """Replace each residual by d logp / d mean, and sum what the other derivatives need.

    ``narrow`` and ``wide`` are precisions, and ``odds`` is the narrow one's log odds at 0. The
    block that follows ``x`` in memory is fetched meanwhile.
    """
    gap = 0.5 * (narrow - wide)
    for first in range(0, count, _STRIP):
        own, out, row_bytes = r[first:], scratch[first:], len(x) * x.itemsize
        prefetch(x, row_bytes * (count + first), row_bytes * _STRIP)
        for j in range(min(_STRIP, count - first)):
            out[j] = vector_exp(-abs(odds - gap * own[j] * own[j]))
    logp = shares = narrow_squares = wide_squares = 0.0
    product = 1.0  # of factors in (1, 2], so a block cannot overflow and needs only one log
    for j in range(count):
        square, small = r[j] * r[j], scratch[j]
        narrow_wins = odds > gap * square
        larger = 1.0 / (1.0 + small)
        is_narrow = larger if narrow_wins else small * larger
        is_wide = small * larger if narrow_wins else larger
        product *= 1.0 + small
        logp += odds - 0.5 * narrow * square if narrow_wins else -0.5 * wide * square
        shares += is_wide
        narrow_squares += is_narrow * square
        wide_squares += is_wide * square
        r[j] *= is_narrow * narrow + is_wide * wide
    return logp, product, shares, narrow_squares, wide_squares


@kernel(fastmath=VECTORISE)
def mixture_logp_and_gradient(
    y: Floats, area: Ints, design: Floats, gamma: Floats, v: Floats, errors: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """Give the total, and its derivatives by ``gamma``, ``v`` and ``errors``.

    ``errors`` holds the narrow variance, the wide variance and the narrow one's log odds.
    """
    lo, hi, logit = errors[0], errors[1], errors[2]
    n, (n_blocks, q, width) = y.size, design.shape
    odds = logit + 0.5 * math.log(hi / lo)
    d_gamma, d_v, r, scratch = np.zeros(q), np.zeros(v.size), np.empty(width), np.empty(width)
    bounds = np.zeros(width // _LONG_RUN + 2, np.uint64)
    is_large = design.size * design.itemsize > _CACHED_BYTES
    logp = n_wide = narrow_squares = wide_squares = 0.0
    for block in range(n_blocks):
        start = block * width
        count = min(width, n - start)
        ys, areas, x = y[start:], area[start:], design[block]
        runs = _find_long_runs(areas, count, bounds)
        _subtract_effects(r, count, ys, areas, bounds, runs, v)
        _subtract_fit(r, count, x, gamma)
        sums = _score_block(r, scratch, count, odds, 1 / lo, 1 / hi, x if is_large else x[:0])
        logp += sums[0] + math.log(sums[1])
        n_wide += sums[2]
        narrow_squares += sums[3]
        wide_squares += sums[4]

        _add_scores(r, count, x, d_gamma)
        _add_by_area(r, count, areas, bounds, runs, d_v)

    log_wide_weight = -max(logit, 0.0) - math.log1p(math.exp(-abs(logit)))
    logp += n * (log_wide_weight - 0.5 * math.log(2 * math.pi * hi))
    d_errors = np.empty(3)
    d_errors[0] = 0.5 * (narrow_squares / lo - (n - n_wide)) / lo
    d_errors[1] = 0.5 * (wide_squares / hi - n_wide) / hi
    d_errors[2] = n * math.exp(log_wide_weight) - n_wide
    return logp, d_gamma, d_v, d_errors
