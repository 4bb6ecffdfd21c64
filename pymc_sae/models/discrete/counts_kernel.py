"""The negative binomial model's log density and its gradient.

The point holds the blockwise free numbers, and then one for the dispersion. A name that starts with
``d_`` holds the log density's derivative by that quantity.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae._runtime.compile.packing import Indices, Vector, unpacker
from pymc_sae._runtime.kernels.vectormath import vector_exp, vector_log
from pymc_sae.constants.priors import SD_PRIOR_DF
from pymc_sae.models.blockwise.coordinates_kernel import unwhiten, unwhiten_gradient
from pymc_sae.models.discrete.predictor_kernel import coefficient_gradient, write_predictor
from pymc_sae.structure.families.negative_binomial import DISPERSION_PRIOR_SCALE

# A count y brings the terms log(1 + j * dispersion) for j below y. So many are added one by one.
# The rest are an integral, with Euler and Maclaurin's correction, to an error of 1e-8.
SUMMED_TERMS = 64
_SERIES_LIMIT = 1e-3  # under this, log(1 + x) is more exact from four terms of its series
_HALF_T_POWER = (SD_PRIOR_DF + 1) / 2


class CountArrays(NamedTuple):
    """All the data of a count's part."""

    y: Vector
    likelihood_weight: Vector
    weight_above: Vector  # of the units whose count is above each of 0 to SUMMED_TERMS - 1
    large_counts: Vector  # the distinct ones above SUMMED_TERMS
    large_weights: Vector
    # (centre, width): the root of the dispersion is width * softplus(centre + its free number).
    dispersion_map: Vector
    units: Indices  # packed `LikelihoodArrays`
    coordinates: Indices  # packed


unpack_counts = unpacker(CountArrays)


@helper(_nrt=False)
def _root_dispersion(dispersion_map: Floats, free: float) -> tuple[float, float]:
    """Return the root of the dispersion, and the slope of the softplus that gave it."""
    t = dispersion_map[0] + free
    softplus = max(t, 0.0) + math.log1p(math.exp(-abs(t)))
    return dispersion_map[1] * softplus, 1 / (1 + math.exp(-t))


@helper(_nrt=False)
def _integral_up_to(end: float, dispersion: float) -> tuple[float, float]:
    """Return the corrected integral of log(1 + j * dispersion), and its slope in log dispersion."""
    excess = end * dispersion
    log_ratio = math.log1p(excess)
    value = (1 + excess) * log_ratio / dispersion - end - dispersion / (1 + excess) / 24
    slope = end - log_ratio / dispersion - dispersion / (1 + excess) ** 2 / 24
    return value, slope


@helper(_nrt=False)
def _count_terms(arrays: CountArrays, dispersion: float) -> tuple[float, float]:
    """Return the terms that hold no mean, and their derivative by the log dispersion."""
    logp = d_log_dispersion = 0.0
    for j in range(arrays.weight_above.size):
        excess = j * dispersion
        logp += arrays.weight_above[j] * math.log1p(excess)
        d_log_dispersion += arrays.weight_above[j] * excess / (1 + excess)
    first_value, first_slope = _integral_up_to(SUMMED_TERMS - 0.5, dispersion)
    for k in range(arrays.large_counts.size):
        value, slope = _integral_up_to(arrays.large_counts[k] - 0.5, dispersion)
        logp += arrays.large_weights[k] * (value - first_value)
        d_log_dispersion += arrays.large_weights[k] * (slope - first_slope)
    return logp, d_log_dispersion


@helper(fastmath=VECTORISE, _nrt=False)
def _mean_terms(
    y: Floats, weight: Floats, log_means: Floats, dispersion: float
) -> tuple[float, float]:
    """Return the other terms and the same derivative. Each log mean is replaced by its score."""
    size = 1 / dispersion
    logp = d_log_dispersion = 0.0
    for row in range(y.size):
        mean = vector_exp(log_means[row])
        excess = dispersion * mean
        series = excess * (1 - excess * (1 / 2 - excess * (1 / 3 - excess / 4)))
        log_ratio = series if excess < _SERIES_LIMIT else vector_log(1 + excess)
        shrunk_mean = mean / (1 + excess)
        logp += weight[row] * (y[row] * log_means[row] - (y[row] + size) * log_ratio)
        d_log_dispersion += weight[row] * (
            size * log_ratio - (1 + dispersion * y[row]) * shrunk_mean
        )
        log_means[row] = weight[row] * (y[row] - mean) / (1 + excess)
    return logp, d_log_dispersion


@kernel(fastmath=VECTORISE)
def count_logp(point: Floats, arrays: CountArrays, gradient: Floats) -> float:
    """Return the log density up to a constant, and write its gradient."""
    n_free = point.size - 1
    free = point[:n_free]
    logp, level, coefficients, variances, record = unwhiten(free, arrays.coordinates)

    cv, softplus_slope = _root_dispersion(arrays.dispersion_map, point[n_free])
    prior_ratio = cv**2 / (SD_PRIOR_DF * DISPERSION_PRIOR_SCALE**2)
    logp += math.log(softplus_slope) - _HALF_T_POWER * math.log1p(prior_ratio)
    d_log_dispersion = -_HALF_T_POWER * prior_ratio / (1 + prior_ratio)

    scores = np.empty(arrays.y.size)
    write_predictor(arrays.units, coefficients, scores)
    of_means, slope_of_means = _mean_terms(arrays.y, arrays.likelihood_weight, scores, cv**2)
    of_counts, slope_of_counts = _count_terms(arrays, cv**2)
    logp += of_means + of_counts
    d_log_dispersion += slope_of_means + slope_of_counts

    d_coefficients = coefficient_gradient(arrays.units, scores, coefficients.size)
    d_free = unwhiten_gradient(
        free,
        arrays.coordinates,
        level,
        coefficients,
        variances,
        record,
        1.0,
        0.0,
        d_coefficients,
        np.zeros(variances.size),
    )
    for k in range(n_free):
        gradient[k] = d_free[k]
    log_dispersion_slope = 2 * arrays.dispersion_map[1] * softplus_slope / cv
    gradient[n_free] = d_log_dispersion * log_dispersion_slope + 1 - softplus_slope
    return logp


@kernel()
def count_values(point: Floats, arrays: CountArrays, out: Floats) -> None:
    """Write the coefficients, the variances and the dispersion."""
    n_free = point.size - 1
    _, _, coefficients, variances, _ = unwhiten(point[:n_free], arrays.coordinates)
    for k in range(coefficients.size):
        out[k] = coefficients[k]
    for k in range(variances.size):
        out[coefficients.size + k] = variances[k]
    cv, _ = _root_dispersion(arrays.dispersion_map, point[n_free])
    out[out.size - 1] = cv**2
