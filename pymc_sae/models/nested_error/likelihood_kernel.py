"""The mixture's log likelihood and its gradient, in one pass over the rows.

The rows are taken a block at a time. One work vector holds a block's residuals, and then its
scores, which are the derivatives of the log likelihood by the rows' means.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae._runtime.kernels.prefetching import prefetch
from pymc_sae.structure.families.two_normals_kernel import terms_given_excess, two_normal_terms

_STRIP_ROWS = 32  # between two requests for memory
_CACHED_BYTES = 8_000_000  # a larger design is unlikely to stay in the processor's caches
_LONG_RUN = 16  # consecutive rows of one area, from which a vectorised loop for each run pays
_SEARCH_STRIDE = 8  # rows skipped at a time in looking for a run's end

# These run for every block, so they are compiled without reference counting.
_inner = helper(fastmath=VECTORISE, _nrt=False)


@helper(_nrt=False)
def _find_long_runs(areas: Ints, count: int, bounds: Ints) -> int:
    """Count the runs of one area and write their ``bounds``, or return 0 if they are short."""
    changes = descents = 0
    for j in range(count - 1):
        changes += areas[j + 1] != areas[j]
        descents += areas[j + 1] < areas[j]
    if descents or _LONG_RUN * changes > count:
        return 0
    end = 0
    for run in range(changes + 1):
        area = areas[end]
        while end + _SEARCH_STRIDE < count and areas[end + _SEARCH_STRIDE] == area:
            end += _SEARCH_STRIDE
        while end < count and areas[end] == area:
            end += 1
        bounds[run + 1] = end
    return changes + 1


@_inner
def _subtract_effects(
    residuals: Floats, count: int, y: Floats, areas: Ints, bounds: Ints, n_runs: int, v: Floats
) -> None:
    """Write each response less its area's effect."""
    if n_runs == 0:
        for row in range(count):
            residuals[row] = y[row] - v[np.uint64(areas[row])]
        return
    for run in range(n_runs):
        effect = v[areas[bounds[run]]]
        for j in range(bounds[run], bounds[run + 1]):
            residuals[j] = y[j] - effect


@_inner
def _add_by_area(
    scores: Floats, count: int, areas: Ints, bounds: Ints, n_runs: int, d_v: Floats
) -> None:
    """Add the scores to the gradient by the areas' effects."""
    if n_runs == 0:
        for row in range(count):
            d_v[np.uint64(areas[row])] += scores[row]
        return
    for run in range(n_runs):
        total = 0.0
        for j in range(bounds[run], bounds[run + 1]):
            total += scores[j]
        d_v[areas[bounds[run]]] += total


@_inner
def _subtract_fit(residuals: Floats, count: int, x: Floats, gamma: Floats) -> None:
    """Subtract x'gamma. Three columns at a time spare loads and stores of the residuals."""
    q = gamma.size
    for k in range(0, q - 2, 3):
        first = gamma[k]
        second = gamma[k + 1]
        third = gamma[k + 2]
        for j in range(count):
            residuals[j] -= first * x[k, j] + second * x[k + 1, j] + third * x[k + 2, j]
    for k in range(q - q % 3, q):
        coefficient = gamma[k]
        for j in range(count):
            residuals[j] -= coefficient * x[k, j]


@_inner
def _add_by_column(scores: Floats, count: int, x: Floats, d_gamma: Floats) -> None:
    """Add the scores to the gradient by gamma, three columns at a time."""
    q = d_gamma.size
    for k in range(0, q - 2, 3):
        first = second = third = 0.0
        for j in range(count):
            first += scores[j] * x[k, j]
            second += scores[j] * x[k + 1, j]
            third += scores[j] * x[k + 2, j]
        d_gamma[k] += first
        d_gamma[k + 1] += second
        d_gamma[k + 2] += third
    for k in range(q - q % 3, q):
        total = 0.0
        for j in range(count):
            total += scores[j] * x[k, j]
        d_gamma[k] += total


@_inner
def _score_block(
    residuals: Floats,
    excess: Floats,
    count: int,
    log_odds_at_zero: float,
    narrow_precision: float,
    wide_precision: float,
    x: Floats,
) -> tuple[float, float, float, float]:
    """Replace each residual by its score, and fetch the block that follows ``x`` meanwhile.

    Return the log likelihood relative to the wide component's height, the expected number of wide
    errors, and the expected sums of squares of the narrow errors and of the wide ones.
    """
    row_bytes = len(x) * x.itemsize
    for first in range(0, count, _STRIP_ROWS):
        prefetch(x, row_bytes * (count + first), row_bytes * _STRIP_ROWS)
        strip = residuals[first:]
        strip_excess = excess[first:]
        for j in range(min(_STRIP_ROWS, count - first)):
            square = strip[j] * strip[j]
            terms = two_normal_terms(square, log_odds_at_zero, narrow_precision, wide_precision)
            strip_excess[j] = terms.excess
    exponents = n_wide = narrow_squares = wide_squares = 0.0
    product = 1.0  # of factors in (1, 2], so a block cannot overflow and needs only one log
    for j in range(count):
        square = residuals[j] * residuals[j]
        terms = terms_given_excess(
            excess[j], square, log_odds_at_zero, narrow_precision, wide_precision
        )
        exponents += terms.exponent
        product *= 1 + terms.excess
        n_wide += terms.wide_chance
        narrow_squares += terms.narrow_chance * square
        wide_squares += terms.wide_chance * square
        residuals[j] *= terms.narrow_chance * narrow_precision + terms.wide_chance * wide_precision
    return exponents + math.log(product), n_wide, narrow_squares, wide_squares


@kernel(fastmath=VECTORISE)
def mixture_logp_and_gradient(
    y: Floats, area: Ints, design: Floats, gamma: Floats, v: Floats, errors: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """Return the log likelihood, and its derivatives by ``gamma``, ``v`` and ``errors``.

    ``errors`` holds the narrow variance, the wide variance and the narrow one's log odds.
    """
    narrow = errors[0]
    wide = errors[1]
    log_odds = errors[2]
    log_odds_at_zero = log_odds + 0.5 * math.log(wide / narrow)
    n = y.size
    n_blocks, q, block_rows = design.shape
    is_large = design.size * design.itemsize > _CACHED_BYTES
    work = np.empty(block_rows)
    excess = np.empty(block_rows)
    bounds = np.zeros(block_rows // _LONG_RUN + 2, np.uint64)
    d_gamma = np.zeros(q)
    d_v = np.zeros(v.size)
    logp = n_wide = narrow_squares = wide_squares = 0.0
    for block in range(n_blocks):
        start = block * block_rows
        count = min(block_rows, n - start)
        areas = area[start:]
        x = design[block]
        n_runs = _find_long_runs(areas, count, bounds)
        _subtract_effects(work, count, y[start:], areas, bounds, n_runs, v)
        _subtract_fit(work, count, x, gamma)

        fetch_after = x if is_large else x[:0]
        block_logp, block_n_wide, block_narrow_squares, block_wide_squares = _score_block(
            work, excess, count, log_odds_at_zero, 1 / narrow, 1 / wide, fetch_after
        )
        logp += block_logp
        n_wide += block_n_wide
        narrow_squares += block_narrow_squares
        wide_squares += block_wide_squares

        _add_by_column(work, count, x, d_gamma)
        _add_by_area(work, count, areas, bounds, n_runs, d_v)

    log_wide_weight = -max(log_odds, 0.0) - math.log1p(math.exp(-abs(log_odds)))
    logp += n * (log_wide_weight - 0.5 * math.log(2 * math.pi * wide))
    d_errors = np.empty(3)
    d_errors[0] = 0.5 * (narrow_squares / narrow - (n - n_wide)) / narrow
    d_errors[1] = 0.5 * (wide_squares / wide - n_wide) / wide
    d_errors[2] = n * math.exp(log_wide_weight) - n_wide
    return logp, d_gamma, d_v, d_errors
