"""Any part's log likelihood and its gradient, in one pass over the rows.

A score is the derivative of the log likelihood by a row's mean or by its log SD. A name that starts
with ``d_`` holds the derivative by that quantity.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae._runtime.kernels.vectormath import vector_exp, vector_log1p
from pymc_sae.models.blockwise.arrays import (
    unpack_units,
)
from pymc_sae.models.blockwise.predictor_kernel import add_gradient, add_predictor
from pymc_sae.structure.families.base import LOGISTIC, NORMAL, TWO_NORMALS
from pymc_sae.structure.families.two_normals_kernel import terms_given_excess, two_normal_terms

# These run for every block of rows, so they are compiled without reference counting.
_inner = helper(fastmath=VECTORISE, _nrt=False)


@_inner
def _score_bernoulli(y: Floats, mean: Floats, weight: Floats) -> float:
    """Replace each log odds in ``mean`` by its score, and return the log likelihood."""
    logp = 0.0
    for j in range(mean.size):
        log_odds = mean[j]
        lesser_odds = vector_exp(-abs(log_odds))
        positive_part = log_odds if log_odds > 0 else 0.0
        logp += weight[j] * (y[j] * log_odds - positive_part - vector_log1p(lesser_odds))
        probability = (1.0 if log_odds > 0 else lesser_odds) / (1 + lesser_odds)
        mean[j] = weight[j] * (y[j] - probability)
    return logp


@_inner
def _standardise(
    y: Floats,
    mean: Floats,
    log_sd: Floats,
    rounding_variance: Floats,
    weight: Floats,
    squares: Floats,
) -> float:
    """Write the squares of the errors over their scale factors, and return the log Jacobian.

    Each mean is replaced by the score that it would have if those errors had a precision of 1.
    """
    log_jacobian = 0.0
    for j in range(mean.size):
        residual = y[j] - mean[j]
        relative_precision = vector_exp(-2 * log_sd[j])
        squares[j] = (residual * residual + rounding_variance[j]) * relative_precision
        mean[j] = weight[j] * residual * relative_precision
        log_jacobian -= weight[j] * log_sd[j]
    return log_jacobian


@_inner
def _score_normal(
    squares: Floats, mean: Floats, log_sd: Floats, weight: Floats, precision: float
) -> float:
    """After `_standardise`, put scores in place of the means and log SDs. Sum the squares."""
    total = 0.0
    for j in range(mean.size):
        total += weight[j] * squares[j]
        mean[j] *= precision
        log_sd[j] = weight[j] * (precision * squares[j] - 1)
    return total


@_inner
def _score_two_normals(
    squares: Floats,
    mean: Floats,
    log_sd: Floats,
    weight: Floats,
    mixture: tuple[float, float, float],
    excess: Floats,
) -> tuple[float, float, float, float]:
    """After `_standardise`, put scores in place of the means and log SDs.

    Return the log likelihood relative to the wide component's height, the expected number of wide
    errors, and the expected sums of squares of the narrow errors and of the wide ones.
    """
    log_odds_at_zero, narrow_precision, wide_precision = mixture
    for j in range(mean.size):
        terms = two_normal_terms(squares[j], log_odds_at_zero, narrow_precision, wide_precision)
        excess[j] = terms.excess
    logp = 0.0
    for j in range(mean.size):
        logp += weight[j] * vector_log1p(excess[j])
    n_wide = narrow_squares = wide_squares = 0.0
    for j in range(mean.size):
        terms = terms_given_excess(
            excess[j], squares[j], log_odds_at_zero, narrow_precision, wide_precision
        )
        logp += weight[j] * terms.exponent
        n_wide += weight[j] * terms.wide_chance
        narrow_squares += weight[j] * terms.narrow_chance * squares[j]
        wide_squares += weight[j] * terms.wide_chance * squares[j]
        precision = terms.narrow_chance * narrow_precision + terms.wide_chance * wide_precision
        mean[j] *= precision
        log_sd[j] = weight[j] * (precision * squares[j] - 1)
    return logp, n_wide, narrow_squares, wide_squares


@_inner
def _padded_position(k: int, x_width: int, padded_x_width: int) -> int:
    """Return a dense coefficient's place among the padded columns of x and then of z."""
    return k if k < x_width else padded_x_width + k - x_width


@kernel(fastmath=VECTORISE)
def logp_and_gradient(
    y: Floats, packed: Ints, coefficients: Floats, errors: Floats
) -> tuple[float, Floats, Floats]:
    """Return the log likelihood, and its derivatives by ``coefficients`` and ``errors``.

    ``errors`` holds the narrow variance, the wide one and the narrow one's log odds. Normal errors
    have only the wide variance.
    """
    units = unpack_units(packed)
    form = units.form[0]
    n_blocks, p, block_rows = units.x.shape
    n_dense = units.reference.size
    distance = np.zeros(p + units.z.shape[1], np.float32)
    for k in range(n_dense):
        distance[_padded_position(k, units.widths[0], p)] = coefficients[k] - units.reference[k]
    effects = coefficients[n_dense:]
    in_mean = units.mean_codes, units.mean_multipliers
    in_spread = units.spread_codes, units.spread_multipliers
    narrow = errors[0]
    wide = errors[1]
    log_odds = errors[2]
    mixture = log_odds + 0.5 * math.log(wide / narrow), 1 / narrow, 1 / wide

    gradient = np.zeros(coefficients.size)
    d_effects = gradient[n_dense:]
    d_dense = np.zeros(distance.size)
    work = np.empty((4, block_rows))
    short_work = np.empty(block_rows, np.float32)
    logp = n = n_wide = narrow_squares = wide_squares = 0.0
    for block in range(n_blocks):
        start = block * block_rows
        count = min(block_rows, y.size - start)
        x = units.x[block]
        z = units.z[block]
        weight = units.likelihood_weight[start:]
        base = units.base[start:]
        offset = units.offset[start:]
        mean = work[0, :count]
        log_sd = work[1, :count]
        squares = work[2, :count]
        for j in range(count):
            mean[j] = base[j]
            log_sd[j] = offset[j]
            n += weight[j]
        add_predictor(mean, start, x, distance, in_mean, effects, short_work)
        if form == LOGISTIC:
            logp += _score_bernoulli(y[start:], mean, weight)
        else:
            add_predictor(log_sd, start, z, distance[p:], in_spread, effects, short_work)
            rounding_variance = units.rounding_variance[start:]
            logp += _standardise(y[start:], mean, log_sd, rounding_variance, weight, squares)
            if form == TWO_NORMALS:
                block_logp, block_n_wide, block_narrow_squares, block_wide_squares = (
                    _score_two_normals(squares, mean, log_sd, weight, mixture, work[3])
                )
                logp += block_logp
                n_wide += block_n_wide
                narrow_squares += block_narrow_squares
                wide_squares += block_wide_squares
            else:
                wide_squares += _score_normal(squares, mean, log_sd, weight, 1 / wide)
            add_gradient(log_sd, start, z, d_dense[p:], in_spread, d_effects, short_work)
        add_gradient(mean, start, x, d_dense, in_mean, d_effects, short_work)
    for k in range(n_dense):
        gradient[k] = d_dense[_padded_position(k, units.widths[0], p)]

    d_errors = np.zeros(3)
    if form == TWO_NORMALS:
        log_wide_weight = -max(log_odds, 0.0) - math.log1p(math.exp(-abs(log_odds)))
        logp += n * (log_wide_weight - 0.5 * math.log(2 * math.pi * wide))
        d_errors[0] = 0.5 * (narrow_squares / narrow - (n - n_wide)) / narrow
        d_errors[1] = 0.5 * (wide_squares / wide - n_wide) / wide
        d_errors[2] = n * math.exp(log_wide_weight) - n_wide
    elif form == NORMAL:
        logp -= 0.5 * (wide_squares / wide + n * math.log(2 * math.pi * wide))
        d_errors[1] = 0.5 * (wide_squares / wide - n) / wide
    return logp, gradient, d_errors
