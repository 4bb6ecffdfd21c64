"""Any part's log likelihood and its gradient, in one pass over the rows."""

import math
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae._runtime.kernels.vectormath import vector_exp, vector_log1p
from pymc_sae.models.blockwise.arrays import BLOCK_COLUMNS, BLOCK_ROWS, unpack_units

# These run for every block of rows, so they are compiled without reference counting.
_inner = helper(fastmath=VECTORISE, _nrt=False)


@_inner
def _add_up(
    out: Floats,
    start: int,
    x: Any,
    dense: Any,
    codes: Ints,
    times: Floats,
    effects: Floats,
    work: Any,
) -> None:
    """Add the dense and indexed blocks to some rows."""
    for j in range(BLOCK_ROWS):
        work[j] = 0
    for k in range(0, x.shape[0], BLOCK_COLUMNS):
        a, b, c, d = dense[k], dense[k + 1], dense[k + 2], dense[k + 3]
        first, second, third, fourth = x[k], x[k + 1], x[k + 2], x[k + 3]
        for j in range(BLOCK_ROWS):
            work[j] += a * first[j] + b * second[j] + c * third[j] + d * fourth[j]
    for j in range(out.size):
        out[j] += work[j]
    for k in range(codes.shape[0]):
        own, multipliers = codes[k, start:], times[k, start:]
        for j in range(out.size):
            out[j] += multipliers[j] * effects[np.uint64(own[j])]


@_inner
def _hand_back(
    score: Floats,
    start: int,
    x: Any,
    dense: Floats,
    codes: Ints,
    times: Floats,
    effects: Floats,
    work: Any,
) -> None:
    """Add some rows' scores to the gradients of the blocks: the transpose of `_add_up`."""
    for k in range(codes.shape[0]):
        own, multipliers = codes[k, start:], times[k, start:]
        code, total = own[0], 0.0
        for j in range(score.size):  # rows of one group mostly follow each other
            if own[j] != code:
                effects[np.uint64(code)] += total
                code, total = own[j], 0.0
            total += multipliers[j] * score[j]
        effects[np.uint64(code)] += total
    for j in range(score.size):  # any rows beyond are 0 in x
        work[j] = score[j]
    for k in range(0, x.shape[0], BLOCK_COLUMNS):
        a = b = c = d = np.float32(0)
        first, second, third, fourth = x[k], x[k + 1], x[k + 2], x[k + 3]
        for j in range(BLOCK_ROWS):
            a += work[j] * first[j]
            b += work[j] * second[j]
            c += work[j] * third[j]
            d += work[j] * fourth[j]
        dense[k], dense[k + 1] = dense[k] + a, dense[k + 1] + b
        dense[k + 2], dense[k + 3] = dense[k + 2] + c, dense[k + 3] + d


@_inner
def _score_coins(y: Floats, mean: Floats, power: Floats) -> float:
    """Replace each log odds by its score, and give the log likelihood."""
    logp = 0.0
    for j in range(mean.size):
        odds = mean[j]
        small = vector_exp(-abs(odds))
        logp += power[j] * (y[j] * odds - (odds if odds > 0 else 0.0) - vector_log1p(small))
        mean[j] = power[j] * (y[j] - (1.0 if odds > 0 else small) / (1 + small))
    return logp


@_inner
def _score_errors(
    y: Floats, mean: Floats, log_sd: Floats, blur: Floats, power: Floats, law: Floats, work: Floats
) -> tuple[float, float, float, float]:
    """Replace each mean and log SD by its score, and sum what the law's derivatives need.

    ``law`` holds the narrow and wide precisions, and the narrow one's log odds at an error of 0.
    """
    narrow, wide, odds = law[0], law[1], law[2]
    squares, is_wide, logp = work[0], work[1], 0.0
    for j in range(mean.size):
        residual, inverse = y[j] - mean[j], vector_exp(-2 * log_sd[j])
        squares[j] = (residual * residual + blur[j]) * inverse
        mean[j] = power[j] * residual * inverse
        logp -= power[j] * (log_sd[j] + 0.5 * wide * squares[j])
        is_wide[j] = 1.0
    if odds > -math.inf:
        for j in range(mean.size):
            lead = odds - 0.5 * (narrow - wide) * squares[j]
            small = vector_exp(-abs(lead))
            logp += power[j] * ((lead if lead > 0 else 0.0) + vector_log1p(small))
            is_wide[j] = (small if lead > 0 else 1.0) / (1 + small)
    shares = narrow_squares = wide_squares = 0.0
    for j in range(mean.size):
        precision = narrow * (1 - is_wide[j]) + wide * is_wide[j]
        shares += power[j] * is_wide[j]
        narrow_squares += power[j] * (1 - is_wide[j]) * squares[j]
        wide_squares += power[j] * is_wide[j] * squares[j]
        mean[j] *= precision
        log_sd[j] = power[j] * (precision * squares[j] - 1)
    return logp, shares, narrow_squares, wide_squares


@kernel(fastmath=VECTORISE)
def logp_and_gradient(
    y: Floats, packed: Ints, coefficients: Floats, errors: Floats
) -> tuple[float, Floats, Floats]:
    """Give the total, and its derivatives by ``coefficients`` and ``errors``.

    ``errors`` holds the narrow variance, the wide one and the narrow one's log odds. Normal errors
    have only the wide variance.
    """
    units = unpack_units(packed)
    (n_blocks, p, width), n_dense = units.x.shape, units.reference.size
    components, padding = units.components[0], p - units.widths[0]
    short, distance = np.empty(width, np.float32), np.zeros(p + units.z.shape[1], np.float32)
    d_dense = np.zeros(distance.size)
    for k in range(n_dense):
        distance[k + padding * (k >= units.widths[0])] = coefficients[k] - units.reference[k]
    lo, hi, logit = errors[0], errors[1], errors[2]
    gradient, work, law = np.zeros(coefficients.size), np.empty((4, width)), np.empty(3)
    law[0], law[1] = 1 / lo, 1 / hi
    law[2] = logit + 0.5 * math.log(hi / lo) if components == 2 else -math.inf
    effects, d_effects = coefficients[n_dense:], gradient[n_dense:]
    in_mean = units.mean_codes, units.mean_multipliers
    in_spread = units.spread_codes, units.spread_multipliers
    logp = n = n_wide = narrow_squares = wide_squares = 0.0
    for block in range(n_blocks):
        start, x, z = block * width, units.x[block], units.z[block]
        count = min(width, y.size - start)
        mean, log_sd, power = work[2, :count], work[3, :count], units.power[start:]
        base, offset = units.base[start:], units.offset[start:]
        for j in range(count):
            mean[j], log_sd[j] = base[j], offset[j]
            n += power[j]
        _add_up(mean, start, x, distance, in_mean[0], in_mean[1], effects, short)
        if components:
            _add_up(log_sd, start, z, distance[p:], in_spread[0], in_spread[1], effects, short)
            sums = _score_errors(y[start:], mean, log_sd, units.blur[start:], power, law, work)
            _hand_back(log_sd, start, z, d_dense[p:], in_spread[0], in_spread[1], d_effects, short)
            logp, n_wide = logp + sums[0], n_wide + sums[1]
            narrow_squares, wide_squares = narrow_squares + sums[2], wide_squares + sums[3]
        else:
            logp += _score_coins(y[start:], mean, power)
        _hand_back(mean, start, x, d_dense, in_mean[0], in_mean[1], d_effects, short)
    for k in range(n_dense):
        gradient[k] = d_dense[k + padding * (k >= units.widths[0])]

    d_errors = np.zeros(3)
    if components:
        logp -= 0.5 * n * math.log(2 * math.pi * hi)
        d_errors[1] = 0.5 * (wide_squares / hi - n_wide) / hi
    if components == 2:
        log_wide_weight = -max(logit, 0.0) - math.log1p(math.exp(-abs(logit)))
        logp += n * log_wide_weight
        d_errors[0] = 0.5 * (narrow_squares / lo - (n - n_wide)) / lo
        d_errors[2] = n * math.exp(log_wide_weight) - n_wide
    return logp, gradient, d_errors
