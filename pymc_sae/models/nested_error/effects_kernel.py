"""`graph.plain_effects` and its gradient, as two loops over the areas.

``sums`` and ``maps`` are `ModelArrays.area_sums` and `ModelArrays.coef_maps`. ``scales`` holds
sigma2_v and the factor of the areas' precisions. An effect's conditional variance is c. A name that
starts with ``d_`` holds the derivative of the final result by that quantity.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import VECTORISE, kernel

# The columns of ``sums``.
_WEIGHT = 0
_RESIDUAL = 1
_FIRST_COVARIATE = 2

# The rows of ``maps``. The map from gamma to beta follows the root.
_GAMMA_HAT = 0
_ROOT = 1


@kernel(fastmath=VECTORISE)
def effects(
    free_beta: Floats, free_v: Floats, scales: Floats, sums: Floats, maps: Floats
) -> tuple[float, float, Floats, Floats, Floats]:
    """Return v's log prior, the log Jacobian, gamma, beta and v."""
    q = free_beta.size
    m = free_v.size
    sigma2_v = scales[0]
    precision = scales[1]
    to_beta = _ROOT + q
    shift = np.empty(q)  # of gamma from the preliminary fit
    gamma = np.empty(q)
    for k in range(q):
        total = 0.0
        for j in range(q):
            total += maps[_ROOT + k, j] * free_beta[j]
        shift[k] = total
        gamma[k] = maps[_GAMMA_HAT, k] + total
    beta = np.empty(q)
    for k in range(q):
        total = 0.0
        for j in range(q):
            total += maps[to_beta + k, j] * gamma[j]
        beta[k] = total
    v = np.empty(m)
    squares = sum_log_c = 0.0
    for i in range(m):
        c = 1 / (1 / sigma2_v + precision * sums[i, _WEIGHT])
        residual = sums[i, _RESIDUAL]
        for k in range(q):
            residual -= sums[i, _FIRST_COVARIATE + k] * shift[k]
        v[i] = c * precision * residual + math.sqrt(c) * free_v[i]
        squares += v[i] * v[i]
        sum_log_c += math.log(c)
    log_prior = -0.5 * (squares / sigma2_v + m * math.log(sigma2_v))
    return log_prior, 0.5 * sum_log_c, gamma, beta, v


@kernel(fastmath=VECTORISE)
def effects_gradient(
    free_v: Floats,
    scales: Floats,
    sums: Floats,
    maps: Floats,
    v: Floats,
    d_prior: float,
    d_jacobian: float,
    d_gamma: Floats,
    d_beta: Floats,
    d_v: Floats,
) -> tuple[Floats, Floats, Floats]:
    """Turn the gradients by the results of `effects` into those by its first three arguments."""
    q = d_gamma.size
    m = v.size
    sigma2_v = scales[0]
    precision = scales[1]
    to_beta = _ROOT + q
    d_shift = np.empty(q)
    for k in range(q):
        total = d_gamma[k]
        for j in range(q):
            total += maps[to_beta + j, k] * d_beta[j]
        d_shift[k] = total
    d_free_v = np.empty(m)
    scaled_d_sigma2_v = 0.0  # times the square of sigma2_v
    d_precision = 0.0
    for i in range(m):
        c = 1 / (1 / sigma2_v + precision * sums[i, _WEIGHT])
        sd = math.sqrt(c)
        d_effect = d_v[i] - d_prior * v[i] / sigma2_v
        noise = sd * free_v[i]
        d_log_c = d_effect * (v[i] - 0.5 * noise) + 0.5 * d_jacobian
        scaled_d_sigma2_v += d_log_c * c + 0.5 * d_prior * (v[i] * v[i] - sigma2_v)
        d_precision += d_effect * (v[i] - noise) / precision - d_log_c * c * sums[i, _WEIGHT]
        d_free_v[i] = d_effect * sd
        for k in range(q):
            d_shift[k] -= d_effect * c * precision * sums[i, _FIRST_COVARIATE + k]
    d_free_beta = np.empty(q)
    for k in range(q):
        total = 0.0
        for j in range(q):
            total += maps[_ROOT + j, k] * d_shift[j]
        d_free_beta[k] = total
    d_scales = np.empty(2)
    d_scales[0] = scaled_d_sigma2_v / (sigma2_v * sigma2_v)
    d_scales[1] = d_precision
    return d_free_beta, d_free_v, d_scales
