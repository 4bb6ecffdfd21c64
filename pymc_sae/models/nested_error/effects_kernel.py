"""`whitened.plain_effects` and its gradient, as two loops over the areas."""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import VECTORISE, kernel


@kernel(fastmath=VECTORISE)
def effects(
    free_beta: Floats, free_v: Floats, scales: Floats, sums: Floats, maps: Floats
) -> tuple[float, float, Floats, Floats, Floats]:
    """Give v's log prior, the log Jacobian, gamma, beta and v.

    ``scales`` holds sigma2_v and the factor of the areas' precisions.
    """
    q, m, between, precision = free_beta.size, free_v.size, scales[0], scales[1]
    shift, gamma, beta, v = np.empty(q), np.empty(q), np.empty(q), np.empty(m)
    for k in range(q):
        total = 0.0
        for j in range(q):
            total += maps[1 + k, j] * free_beta[j]
        shift[k], gamma[k] = total, maps[0, k] + total
    for k in range(q):
        total = 0.0
        for j in range(q):
            total += maps[1 + q + k, j] * gamma[j]
        beta[k] = total
    squares = logs = 0.0
    for i in range(m):
        c, residual = 1 / (1 / between + precision * sums[i, 0]), sums[i, 1]
        for k in range(q):
            residual -= sums[i, 2 + k] * shift[k]
        v[i] = c * precision * residual + math.sqrt(c) * free_v[i]
        squares += v[i] * v[i]
        logs += math.log(c)
    return -0.5 * (squares / between + m * math.log(between)), 0.5 * logs, gamma, beta, v


@kernel(fastmath=VECTORISE)
def pull_back(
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
    q, m, between, precision = d_gamma.size, v.size, scales[0], scales[1]
    d_shift, d_free_beta, d_free_v, d_scales = np.empty(q), np.empty(q), np.empty(m), np.empty(2)
    for k in range(q):
        total = d_gamma[k]
        for j in range(q):
            total += maps[1 + q + j, k] * d_beta[j]
        d_shift[k] = total
    by_between = by_precision = 0.0
    for i in range(m):
        c = 1 / (1 / between + precision * sums[i, 0])
        root, slope = math.sqrt(c), d_v[i] - d_prior * v[i] / between
        noise = root * free_v[i]
        by_log_c = slope * (v[i] - 0.5 * noise) + 0.5 * d_jacobian
        by_between += by_log_c * c + 0.5 * d_prior * (v[i] * v[i] - between)
        by_precision += slope * (v[i] - noise) / precision - by_log_c * c * sums[i, 0]
        d_free_v[i] = slope * root
        for k in range(q):
            d_shift[k] -= slope * c * precision * sums[i, 2 + k]
    for k in range(q):
        total = 0.0
        for j in range(q):
            total += maps[1 + j, k] * d_shift[j]
        d_free_beta[k] = total
    d_scales[0], d_scales[1] = by_between / (between * between), by_precision
    return d_free_beta, d_free_v, d_scales
