"""Pareto-smoothed importance sampling (Vehtari et al., 2024).

ArviZ gives the same numbers, and the tests hold these to it. But it takes longer over a sample's
terms than the sampler takes to make them.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae._runtime.kernels.vectormath import vector_exp

# The columns of the results.
_LEFT_OUT_DENSITY = 0
_WITHIN_SAMPLE_DENSITY = 1
_PARETO_K = 2

# The next six are part of the method, and equal ArviZ's.
# Of S weights, the largest min(S / 5, 3 sqrt(S)) are the tail that is smoothed.
_LEAST_DRAWS_PER_TAIL_DRAW = 5
_TAIL_DRAWS_PER_ROOT = 3
# The Pareto fit to n values averages over a grid of 30 + sqrt(n) quantiles of a prior.
_LEAST_GRID_POINTS = 30
_GRID_PRIOR_QUARTILES = 3  # that prior's scale is 1 over this many times the first quartile
# The shape is then shrunk towards a prior value, as if by so many more observations.
_PRIOR_SHAPE = 0.5
_PRIOR_OBSERVATIONS = 10

_FACTORS_PER_LOG = 16  # multiplied before one log is taken, which is quicker than a log of each
_WIDEST_LOG_RANGE = 600  # `vector_exp` is cut off at -700, so a wider range is not computed


@helper(forceinline=True)
def _insert(values: Floats, draw: int, positions: Ints, count: int) -> None:
    """Add ``draw`` to the first ``count`` positions, keeping their values in falling order."""
    place = count
    while place > 0 and values[positions[place - 1]] < values[draw]:
        positions[place] = positions[place - 1]
        place -= 1
    positions[place] = draw


@helper()
def _find_tail(values: Floats, cutoff: float, positions: Ints) -> None:
    """Write the positions of the least values, largest first. ``cutoff`` is the next value up."""
    count = 0
    for draw in range(values.size):
        if count < positions.size and values[draw] < cutoff:
            _insert(values, draw, positions, count)
            count += 1
    for draw in range(values.size):  # ties with the cutoff fill any places that are left
        if count < positions.size and values[draw] == cutoff:
            _insert(values, draw, positions, count)
            count += 1


@helper(fastmath=VECTORISE)
def _profile_log_likelihoods(excess: Floats, thetas: Floats) -> Floats:
    """Return the generalised Pareto log likelihood at each theta, maximised over the shape."""
    n = excess.size
    log_sums = np.zeros(thetas.size)  # of 1 - theta * excess: n times the best shape
    products = np.ones(thetas.size)
    for i in range(n):
        value = excess[i]
        for point in range(thetas.size):
            products[point] *= 1 - thetas[point] * value
        if (i + 1) % _FACTORS_PER_LOG == 0 or i == n - 1:
            for point in range(thetas.size):
                log_sums[point] += math.log(products[point])
                products[point] = 1
    profile = np.empty(thetas.size)
    for point in range(thetas.size):
        log_inverse_scale = math.log(-n * thetas[point] / log_sums[point])
        profile[point] = n * (log_inverse_scale - 1) - log_sums[point]
    return profile


@helper(fastmath=VECTORISE)
def _fit_generalised_pareto(excess: Floats) -> tuple[float, float]:
    """Return the shape and scale of sorted values, by the method of Zhang and Stephens (2009).

    It takes the posterior mean of theta, which is -shape / scale, and the best shape given that.
    """
    n = excess.size
    quartile = excess[int(n / 4 - 0.5)]
    if not quartile > excess[0]:  # a continuous distribution cannot describe so many ties
        return math.inf, math.nan
    thetas = np.empty(_LEAST_GRID_POINTS + int(math.sqrt(n)))
    for point in range(thetas.size):
        prior_quantile = 1 - math.sqrt(thetas.size / (point + 0.5))
        thetas[point] = 1 / excess[n - 1] + prior_quantile / (_GRID_PRIOR_QUARTILES * quartile)
    profile = _profile_log_likelihoods(excess, thetas)

    highest = -math.inf
    for point in range(thetas.size):
        highest = max(highest, profile[point])
    theta_sum = 0.0
    weight_sum = 0.0
    for point in range(thetas.size):
        weight = math.exp(profile[point] - highest)
        theta_sum += weight * thetas[point]
        weight_sum += weight
    shape = 0.0
    for i in range(n):
        shape += math.log1p(-theta_sum / weight_sum * excess[i]) / n
    scale = -shape * weight_sum / theta_sum
    shrunk_shape = (n * shape + _PRIOR_OBSERVATIONS * _PRIOR_SHAPE) / (n + _PRIOR_OBSERVATIONS)
    return shrunk_shape, scale


@helper(fastmath=VECTORISE)
def _smooth_weights(
    log_likelihood: Floats, cutoff: float, log_survival: Floats, weights: Floats
) -> float:
    """Write one term's importance weights, on a scale where the largest raw one is 1; return k.

    A raw weight is 1 over the likelihood. Those of the tail become the quantiles of a generalised
    Pareto distribution fitted to them, if one can be.
    """
    tail = np.empty(log_survival.size, np.int64)
    _find_tail(log_likelihood, cutoff, tail)
    least = log_likelihood[tail[-1]]
    for draw in range(weights.size):
        weights[draw] = vector_exp(least - log_likelihood[draw])
    threshold = math.exp(least - cutoff)
    excess = np.empty(tail.size)
    for i in range(tail.size):
        excess[i] = weights[tail[i]] - threshold
    k, scale = _fit_generalised_pareto(excess)
    if math.isfinite(k):
        for i in range(tail.size):
            quantile = threshold + scale * math.expm1(-k * log_survival[i]) / k
            weights[tail[i]] = min(quantile, 1.0)
    return k


@kernel(fastmath=VECTORISE)
def _estimate_terms(
    log_densities: Floats, log_likelihoods: Floats, cutoffs: Floats, log_survival: Floats
) -> Floats:
    """Return a row of results for each term.

    ``cutoffs`` holds each term's least log likelihood outside its tail, and ``log_survival`` the
    log probability that lies above each of the tail's quantiles.
    """
    n_terms, n_draws = log_densities.shape
    out = np.empty((n_terms, 3))
    weights = np.empty(n_draws)
    for term in range(n_terms):
        k = _smooth_weights(log_likelihoods[term], cutoffs[term], log_survival, weights)
        log_density = log_densities[term]
        highest = log_density[0]
        lowest = log_density[0]
        for draw in range(n_draws):
            highest = max(highest, log_density[draw])
            lowest = min(lowest, log_density[draw])
        weight_sum = 0.0
        weighted_density_sum = 0.0
        density_sum = 0.0
        for draw in range(n_draws):
            density = vector_exp(log_density[draw] - highest)
            weight_sum += weights[draw]
            weighted_density_sum += weights[draw] * density
            density_sum += density
        out[term, _LEFT_OUT_DENSITY] = highest + math.log(weighted_density_sum / weight_sum)
        out[term, _WITHIN_SAMPLE_DENSITY] = highest + math.log(density_sum / n_draws)
        out[term, _PARETO_K] = k
        if highest - lowest > _WIDEST_LOG_RANGE:  # one draw has all the weight
            out[term, _LEFT_OUT_DENSITY] = lowest
            out[term, _PARETO_K] = math.inf
    return out


def importance_sample(density: Floats, as_fitted: Floats) -> Floats:
    """Give each term's leave-out log density, its within-sample one and its Pareto k.

    The arguments are (term, draw). Leaving a term out weights a draw by exp(-``as_fitted``).
    """
    n_terms, n_draws = density.shape
    n_tail = int(
        min(n_draws / _LEAST_DRAWS_PER_TAIL_DRAW, _TAIL_DRAWS_PER_ROOT * math.sqrt(n_draws))
    )
    is_finite = np.isfinite(as_fitted).all(axis=1)
    if not is_finite.all():
        density = density[is_finite]
        as_fitted = as_fitted[is_finite]
    cutoffs = np.partition(as_fitted, n_tail, axis=1)[:, n_tail].copy()
    log_survival = np.log1p(-(np.arange(n_tail) + 0.5) / n_tail)
    results = np.full((n_terms, 3), np.nan)
    results[is_finite] = _estimate_terms(
        np.ascontiguousarray(density), np.ascontiguousarray(as_fitted), cutoffs, log_survival
    )
    return results
