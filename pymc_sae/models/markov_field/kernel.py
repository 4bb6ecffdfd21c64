"""From standard normals to the field's effects, and the gradient's way back.

Each block is scaled by the conditional SD of a typical effect, relative to the preliminary fit's.
So a block that the data say little about is non-centred, and a well-measured one is centred. The
lasting or the spatial effects make up for that scaling in the others, since the data fix their sum.

A sum that must be 0 is taken away from the effects. It gets a normal prior of its own, and so
changes nothing else. A name that starts with ``d_`` holds the final result's derivative by that.
"""

import math
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae.models.markov_field.arrays import FieldArrays, unpack_field, unpack_rows

_loop = helper(fastmath=VECTORISE, _nrt=False)


@_loop
def _add_product(out: Floats, factor: float, packed: Ints, vector: Floats) -> None:
    starts, columns, values = unpack_rows(packed)
    for row in range(starts.size - 1):
        total = 0.0
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += values[entry] * vector[np.uint64(columns[entry])]
        out[row] += factor * total


@_loop
def _add_transposed_product(out: Floats, factor: float, packed: Ints, vector: Floats) -> None:
    starts, columns, values = unpack_rows(packed)
    for row in range(starts.size - 1):
        multiple = factor * vector[row]
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            out[np.uint64(columns[entry])] += values[entry] * multiple


@_loop
def _substitute_backward(order: Ints, packed: Ints, vector: Floats) -> None:
    """Multiply by the inverse of L'."""
    starts, columns, values = unpack_rows(packed)
    for step in range(order.size - 1, -1, -1):
        row = order[step]
        total = 0.0
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            total += values[entry] * vector[np.uint64(columns[entry])]
        vector[row] -= total


@_loop
def _substitute_forward(order: Ints, packed: Ints, vector: Floats) -> None:
    """Multiply by the inverse of L."""
    starts, columns, values = unpack_rows(packed)
    for row in order:
        known = vector[row]
        for entry in range(np.uint64(starts[row]), np.uint64(starts[row + 1])):
            vector[np.uint64(columns[entry])] -= values[entry] * known


@_loop
def _centre_parts(packed_sums: Ints, vector: Floats) -> None:
    """Subtract its mean from each set of effects that must sum to 0."""
    starts, columns, _ = unpack_rows(packed_sums)
    for row in range(starts.size - 1):
        total = 0.0
        for entry in range(starts[row], starts[row + 1]):
            total += vector[columns[entry]]
        for entry in range(starts[row], starts[row + 1]):
            vector[columns[entry]] -= total / (starts[row + 1] - starts[row])


@_loop
def _block_scale(field: FieldArrays, block: int, variances: Floats) -> tuple[float, float, float]:
    """Return a block's variance, its scale, and the slope of the log scale in the log variance."""
    number = field.block_variances[block]
    variance = variances[number]
    pilot_variance = field.pilot_variances[number]
    shrinkage = 1 / (1 + variance * field.typical_information[block])
    pilot_shrinkage = 1 / (1 + pilot_variance * field.typical_information[block])
    scale = math.sqrt(variance * shrinkage / (pilot_variance * pilot_shrinkage))
    return variance, scale, 0.5 * shrinkage


@_loop
def _noise_scale(field: FieldArrays, block: int, variances: Floats) -> tuple[float, float, float]:
    """Return the scale of a spatial block's noise, which the data pin as its partner shrinks.

    Also give the log scale's slopes in the block's log variance, and in its partner's.
    """
    partner = field.partner_variances[block]
    unexplained = variances[partner] + field.data_variances[block]
    pilot_unexplained = field.pilot_variances[partner] + field.data_variances[block]
    pilot_signal = variances[field.block_variances[block]] * field.typical_information[block]
    signal = pilot_signal * pilot_unexplained / unexplained
    scale = math.sqrt((1 + pilot_signal) / (1 + signal))
    slope = 0.5 * (pilot_signal / (1 + pilot_signal) - signal / (1 + signal))
    return scale, slope, 0.5 * signal / (1 + signal) * variances[partner] / unexplained


@_loop
def _scale_noise(field: FieldArrays, variances: Floats, noise: Floats, added: Floats) -> float:
    """Scale the spatial noise in place, and return the log Jacobian. ``added`` must be all 0."""
    log_jacobian = 0.0
    for block in range(field.block_ranks.size):
        if field.partner_variances[block] >= 0:
            scale, _, _ = _noise_scale(field, block, variances)
            start, stop = field.block_starts[block], field.block_starts[block + 1]
            for i in range(start, stop):
                added[i] = (scale - 1) * noise[i]
                noise[i] *= scale
            log_jacobian += (stop - start) * math.log(scale)
    _add_product(noise, 1.0, field.compensation, added)
    return log_jacobian


@kernel(fastmath=VECTORISE)
def field_effects(
    noise: Floats, packed: Ints, distance: Any, variances: Floats, canonical_means: Floats
) -> tuple[float, Floats, Floats, Floats]:
    """Return the log prior with the Jacobian, the effects, and two arrays that the gradient needs.

    Those are the sums that were taken away, and the noise once it is correlated. The
    other effects' ``canonical_means`` are adjusted to the field.
    """
    field = unpack_field(packed)
    n_predictors = field.slopes.shape[1]
    n_dense = n_predictors - field.pilot_variances.size
    predictors = np.empty(n_predictors, np.float32)
    for k in range(n_dense):
        predictors[k] = distance[k]
    for k in range(field.pilot_variances.size):
        ratio = variances[k] / field.pilot_variances[k]
        predictors[n_dense + k] = (ratio - 1) / (ratio + 1)

    effects = np.empty(noise.size)
    for i in range(noise.size):
        effects[i] = field.sds[i] * noise[i]
    _substitute_backward(field.order, field.later_effects, effects)
    correlated_noise = effects.copy()
    from_scaling = np.zeros(noise.size)
    logp = _scale_noise(field, variances, effects, from_scaling)
    for i in range(noise.size):
        slopes = field.slopes[i]
        shift = np.float32(0)
        for k in range(n_predictors):
            shift += slopes[k] * predictors[k]
        effects[i] += field.mode[i] + shift

    sums = np.zeros(field.sum_precisions.size)
    _add_product(sums, 1.0, field.sums, effects)
    _add_product(effects, -1.0, field.corrections, sums)
    for k in range(sums.size):
        logp -= 0.5 * field.sum_precisions[k] * sums[k] ** 2

    for block in range(field.block_ranks.size):
        _, scale, _ = _block_scale(field, block, variances)
        for i in range(field.block_starts[block], field.block_starts[block + 1]):
            from_scaling[i] = (scale - 1) * effects[i]
    _add_product(effects, 1.0, field.compensation, from_scaling)
    _centre_parts(field.sums, effects)

    work = np.zeros(noise.size)
    _add_product(work, 1.0, field.precision, effects)
    for block in range(field.block_ranks.size):
        variance, scale, _ = _block_scale(field, block, variances)
        squares = 0.0
        for i in range(field.block_starts[block], field.block_starts[block + 1]):
            squares += effects[i] * work[i]
            effects[i] *= scale
            work[i] = effects[i] - field.mode[i]
        ratio = scale**2 / variance
        logp += 0.5 * (field.block_ranks[block] * math.log(ratio) - ratio * squares)
    _add_product(canonical_means, -1.0, field.coupling, work)
    return logp, effects, sums, correlated_noise


@kernel(fastmath=VECTORISE)
def field_gradient(
    packed: Ints,
    variances: Floats,
    effects: Floats,
    sums: Floats,
    correlated_noise: Floats,
    d_logp: float,
    d_effects: Floats,
    d_canonical_means: Floats,
    d_distance: Any,
    d_log_variances: Floats,
) -> Floats:
    """Return the derivatives by the noise, and add to those by the distance and the log variances.

    It takes the steps of `field_effects` in reverse.
    """
    field = unpack_field(packed)
    gradient = d_effects.copy()
    _add_transposed_product(gradient, -1.0, field.coupling, d_canonical_means)

    prior_slopes = np.zeros(effects.size)
    _add_product(prior_slopes, 1.0, field.precision, effects)
    for block in range(field.block_ranks.size):
        variance, scale, log_scale_slope = _block_scale(field, block, variances)
        squares = 0.0
        d_log_scale = 0.0
        for i in range(field.block_starts[block], field.block_starts[block + 1]):
            squares += effects[i] * prior_slopes[i]
            d_log_scale += gradient[i] * effects[i]
            gradient[i] = scale * (gradient[i] - d_logp * prior_slopes[i] / variance)
        d_log_ratio = 0.5 * d_logp * (field.block_ranks[block] - squares / variance)
        through_prior = d_log_ratio * (2 * log_scale_slope - 1)
        number = field.block_variances[block]
        d_log_variances[number] += d_log_scale * log_scale_slope + through_prior

    _centre_parts(field.sums, gradient)
    d_from_scaling = np.zeros(effects.size)
    _add_transposed_product(d_from_scaling, 1.0, field.compensation, gradient)
    for block in range(field.block_ranks.size):
        _, scale, log_scale_slope = _block_scale(field, block, variances)
        d_log_scale = 0.0
        for i in range(field.block_starts[block], field.block_starts[block + 1]):
            d_log_scale += d_from_scaling[i] * effects[i]
            gradient[i] += (scale - 1) * d_from_scaling[i]
        d_log_variances[field.block_variances[block]] += d_log_scale * log_scale_slope

    d_sums = np.empty(field.sum_precisions.size)
    for k in range(d_sums.size):
        d_sums[k] = -d_logp * field.sum_precisions[k] * sums[k]
    _add_transposed_product(d_sums, -1.0, field.corrections, gradient)
    _add_transposed_product(gradient, 1.0, field.sums, d_sums)

    n_predictors = field.slopes.shape[1]
    n_dense = n_predictors - field.pilot_variances.size
    d_predictors = np.zeros(n_predictors, np.float32)
    for i in range(effects.size):
        slopes = field.slopes[i]
        d_shift = np.float32(gradient[i])
        for k in range(n_predictors):
            d_predictors[k] += d_shift * slopes[k]
    for k in range(n_dense):
        d_distance[k] += d_predictors[k]
    for k in range(field.pilot_variances.size):
        ratio = variances[k] / field.pilot_variances[k]
        d_log_variances[k] += 2 * ratio / (ratio + 1) ** 2 * d_predictors[n_dense + k]

    d_from_scaling[:] = 0
    _add_transposed_product(d_from_scaling, 1.0, field.compensation, gradient)
    for block in range(field.block_ranks.size):
        if field.partner_variances[block] >= 0:
            scale, slope, partner_slope = _noise_scale(field, block, variances)
            d_log_scale = d_logp * (field.block_starts[block + 1] - field.block_starts[block])
            for i in range(field.block_starts[block], field.block_starts[block + 1]):
                d_log_scale += (gradient[i] + d_from_scaling[i]) * scale * correlated_noise[i]
                gradient[i] = scale * gradient[i] + (scale - 1) * d_from_scaling[i]
            d_log_variances[field.block_variances[block]] += d_log_scale * slope
            d_log_variances[field.partner_variances[block]] += d_log_scale * partner_slope

    _substitute_forward(field.order, field.later_effects, gradient)
    for i in range(effects.size):
        gradient[i] *= field.sds[i]
    return gradient
