"""From free numbers to coefficients and variances, and the gradient's way back.

A shrunken coefficient with information d and canonical mean t is c t + sqrt(c) w, where c is
1/(1/variance + d). That is its approximate conditional mean, plus w conditional SDs.
docs/samplers.md gives the whole map.

A name that starts with ``d_`` holds the derivative of the final result by that quantity.
"""

import math
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae.constants.priors import SD_PRIOR_DF
from pymc_sae.models.blockwise.arrays import Coordinates, unpack_coordinates
from pymc_sae.models.blockwise.variances_kernel import (
    HALF_T_POWER,
    VARIANCE_ROWS,
    log_variances_gradient,
    write_variances,
)
from pymc_sae.models.markov_field.arrays import unpack_field
from pymc_sae.models.markov_field.kernel import field_effects, field_gradient

# The rows of the record that the gradient reuses. Each is by rotated value, then effect.
_NOISE = 0  # w
_VALUE = 1
_INFORMATION = 2  # d
_CANONICAL_MEAN = 3  # t
_UNNESTED_MEAN = 4  # a cluster's t before its area's effect is taken from it
_FIELD_SUM = 5  # the sums that were taken from the field, from the row's start
_FIELD_NOISE = 6  # its noise, once that is correlated
_RECORD_ROWS = 7

_LARGEST_PRODUCT = 1e100  # factors are multiplied up to this, so that one log serves many

_inner = helper(fastmath=VECTORISE, _nrt=False, forceinline=True)


@_inner
def _dot(first: Any, second: Any) -> float:
    total = first[0] * second[0]  # in the arrays' precision, which may be single
    for k in range(np.uint64(1), np.uint64(first.size)):
        total += first[k] * second[k]
    return total


@_inner
def _add_multiple(out: Any, factor: Any, values: Any) -> None:
    for k in range(values.size):
        out[k] += factor * values[k]


@_inner
def _start_record(coordinates: Coordinates, free: Floats, record: Floats) -> None:
    """Write each value's noise, information and canonical mean. Unshrunken, it is its noise."""
    n_joint = coordinates.origin.size
    for i in range(coordinates.owner.size):
        noise = _dot(coordinates.mixing[i, : i + 1], free) if i < n_joint else free[i]
        record[_NOISE, i] = noise
        record[_VALUE, i] = noise
        record[_INFORMATION, i] = coordinates.information[i]
        record[_CANONICAL_MEAN, i] = coordinates.canonical_mean[i]


@_inner
def _shrink(record: Floats, i: int, variance: float) -> tuple[float, float]:
    """Write one value; return the exponent of its prior, and its prior variance over c."""
    inflation = 1 + variance * record[_INFORMATION, i]
    c = variance / inflation
    value = c * record[_CANONICAL_MEAN, i] + math.sqrt(c) * record[_NOISE, i]
    record[_VALUE, i] = value
    return -0.5 * value * value / variance, inflation


@_inner
def _shrink_range(
    coordinates: Coordinates,
    variances: Floats,
    record: Floats,
    start: int,
    stop: int,
    logp: float,
    product: float,
) -> tuple[float, float]:
    """Write the shrunken values in a range, and return ``logp`` and ``product`` with their terms.

    The log prior with the Jacobian is ``logp`` less half the log of ``product``.
    """
    n_joint = coordinates.origin.size
    for i in range(start, stop):
        if i >= n_joint and coordinates.parent[i - n_joint] >= 0:  # a cluster, given its area
            area = n_joint + coordinates.parent[i - n_joint]
            record[_CANONICAL_MEAN, i] -= coordinates.information[i] * record[_VALUE, area]
        if coordinates.owner[i] >= 0:
            exponent, inflation = _shrink(record, i, variances[coordinates.owner[i]])
            logp += exponent
            product *= inflation
            if product > _LARGEST_PRODUCT:
                logp -= 0.5 * math.log(product)
                product = 1.0
    return logp, product


@_inner
def _condition_effects(
    coordinates: Coordinates, variances: Floats, distance: Any, record: Floats
) -> None:
    """Adjust the effects' canonical means to the joint values, and integrate clusters out of areas.

    ``distance`` is that of the joint values from `Coordinates.middle`.
    """
    n_joint = coordinates.origin.size
    for i in range(n_joint, coordinates.owner.size):
        information = coordinates.information[i]
        if information > 0:
            record[_CANONICAL_MEAN, i] -= _dot(coordinates.coupling[i - n_joint], distance)
        record[_UNNESTED_MEAN, i] = record[_CANONICAL_MEAN, i]
        if coordinates.parent[i - n_joint] >= 0:
            area = n_joint + coordinates.parent[i - n_joint]
            shrinkage = 1 / (1 + variances[coordinates.owner[i]] * information)
            record[_INFORMATION, area] += shrinkage * information
            record[_CANONICAL_MEAN, area] += shrinkage * record[_CANONICAL_MEAN, i]


@_inner
def _field_span(coordinates: Coordinates) -> tuple[int, int]:
    """Return where the field's effects start and stop, in the record."""
    field = unpack_field(coordinates.field)
    start = coordinates.origin.size + field.first_effect[0]
    return start, start + field.mode.size


@helper(fastmath=VECTORISE)
def _write_field(
    coordinates: Coordinates, variances: Floats, distance: Any, record: Floats
) -> float:
    """Write the field's effects, and adjust the others' canonical means. Return its log prior."""
    start, stop = _field_span(coordinates)
    canonical_means = record[_CANONICAL_MEAN, coordinates.origin.size :]
    logp, effects, sums, correlated_noise = field_effects(
        record[_NOISE, start:stop], coordinates.field, distance, variances, canonical_means
    )
    for i in range(effects.size):
        record[_VALUE, start + i] = effects[i]
        record[_FIELD_NOISE, start + i] = correlated_noise[i]
    for k in range(sums.size):
        record[_FIELD_SUM, k] = sums[k]
    return logp


@kernel(fastmath=VECTORISE)
def unwhiten(free: Floats, packed: Ints) -> tuple[float, float, Floats, Floats, Floats]:
    """Return the log prior with the Jacobian, the errors' log SD, coefficients and variances.

    The fifth result is a record of the steps, for `unwhiten_gradient`.
    """
    coordinates = unpack_coordinates(packed)
    n_joint = coordinates.origin.size
    size = coordinates.owner.size
    variances = np.empty(coordinates.scale.size)
    logs = np.empty((VARIANCE_ROWS, variances.size))
    logp = write_variances(coordinates, free[size:], logs, variances)

    record = np.empty((_RECORD_ROWS, size))
    _start_record(coordinates, free, record)
    logp, product = _shrink_range(coordinates, variances, record, 0, n_joint, logp, 1.0)
    joint = np.empty(n_joint)
    distance = np.empty(n_joint, np.float32)
    for k in range(n_joint):
        joint[k] = coordinates.origin[k] + _dot(coordinates.rotation[k], record[_VALUE])
        logp -= 0.5 * coordinates.fixed_precision[k] * joint[k] ** 2
        distance[k] = joint[k] - coordinates.middle[k]
    if coordinates.field.size > 0:
        logp += _write_field(coordinates, variances, distance, record)
    _condition_effects(coordinates, variances, distance, record)
    logp, product = _shrink_range(coordinates, variances, record, n_joint, size, logp, product)

    n_dense = n_joint - 1  # the last joint value is the errors' log SD
    coefficients = np.empty(size - 1)
    for i in range(size - 1):
        coefficients[i] = joint[i] if i < n_dense else record[_VALUE, i + 1]
    return logp - 0.5 * math.log(product), joint[n_dense], coefficients, variances, record


@_inner
def _shrink_gradient(
    record: Floats, i: int, variance: float, d_value: float, d_logp: float
) -> tuple[float, float, float, float]:
    """Return the derivatives by one value's noise, log variance, information and canonical mean."""
    value = record[_VALUE, i]
    information = record[_INFORMATION, i]
    shrinkage = 1 / (1 + variance * information)
    c = variance * shrinkage
    sd = math.sqrt(c)
    d_value -= d_logp * value / variance
    d_log_c = d_value * (c * record[_CANONICAL_MEAN, i] + 0.5 * sd * record[_NOISE, i])
    through_prior = 0.5 * d_logp * (value * value / variance - c * information)
    d_log_variance = d_log_c * shrinkage + through_prior
    d_information = -c * (d_log_c + 0.5 * d_logp)
    return d_value * sd, d_log_variance, d_information, d_value * c


@_inner
def _shrink_range_gradient(
    coordinates: Coordinates,
    variances: Floats,
    record: Floats,
    start: int,
    stop: int,
    d_logp: float,
    d_record: Floats,
    d_log_variances: Floats,
) -> None:
    """Carry derivatives back through `_shrink_range`, from the row of values in ``d_record``."""
    n_joint = coordinates.origin.size
    for i in range(stop - 1, start - 1, -1):
        owner = coordinates.owner[i]
        if owner >= 0:
            d_noise, d_log_variance, d_information, d_canonical_mean = _shrink_gradient(
                record, i, variances[owner], d_record[_VALUE, i], d_logp
            )
            d_record[_NOISE, i] = d_noise
            d_record[_INFORMATION, i] = d_information
            d_record[_CANONICAL_MEAN, i] = d_canonical_mean
            d_log_variances[owner] += d_log_variance
        else:
            d_record[_NOISE, i] = d_record[_VALUE, i]
        if i >= n_joint and coordinates.parent[i - n_joint] >= 0:
            area = n_joint + coordinates.parent[i - n_joint]
            d_record[_VALUE, area] -= coordinates.information[i] * d_record[_CANONICAL_MEAN, i]


@_inner
def _condition_effects_gradient(
    coordinates: Coordinates,
    variances: Floats,
    record: Floats,
    d_record: Floats,
    d_log_variances: Floats,
    d_distance: Any,
) -> None:
    """Carry derivatives back through `_condition_effects`."""
    n_joint = coordinates.origin.size
    d_information = d_record[_INFORMATION]
    d_canonical_mean = d_record[_CANONICAL_MEAN]
    for i in range(n_joint, coordinates.owner.size):
        information = coordinates.information[i]
        if coordinates.parent[i - n_joint] >= 0:
            area = n_joint + coordinates.parent[i - n_joint]
            owner = coordinates.owner[i]
            shrinkage = 1 / (1 + variances[owner] * information)
            d_shrinkage = (
                d_information[area] * information
                + d_canonical_mean[area] * record[_UNNESTED_MEAN, i]
            )
            d_log_variances[owner] -= d_shrinkage * shrinkage * (1 - shrinkage)
            d_canonical_mean[i] += d_canonical_mean[area] * shrinkage
        if information > 0:
            factor = np.float32(-d_canonical_mean[i])
            _add_multiple(d_distance, factor, coordinates.coupling[i - n_joint])


@helper(fastmath=VECTORISE)
def _write_field_gradient(
    coordinates: Coordinates,
    variances: Floats,
    record: Floats,
    d_logp: float,
    d_record: Floats,
    d_log_variances: Floats,
    d_distance: Any,
) -> None:
    """Carry derivatives back through `_write_field`."""
    start, stop = _field_span(coordinates)
    d_noise = field_gradient(
        coordinates.field,
        variances,
        record[_VALUE, start:stop],
        record[_FIELD_SUM],
        record[_FIELD_NOISE, start:stop],
        d_logp,
        d_record[_VALUE, start:stop],
        d_record[_CANONICAL_MEAN, coordinates.origin.size :],
        d_distance,
        d_log_variances,
    )
    for i in range(d_noise.size):
        d_record[_NOISE, start + i] = d_noise[i]


@kernel(fastmath=VECTORISE)
def unwhiten_gradient(
    free: Floats,
    packed: Ints,
    level: float,
    coefficients: Floats,
    variances: Floats,
    record: Floats,
    d_logp: float,
    d_level: float,
    d_coefficients: Floats,
    d_variances: Floats,
) -> Floats:
    """Return the gradient by the free numbers, from that by the results of `unwhiten`.

    It takes that function's steps in reverse. ``level`` is the errors' log SD.
    """
    coordinates = unpack_coordinates(packed)
    n_joint = coordinates.origin.size
    n_dense = n_joint - 1
    size = coordinates.owner.size
    d_log_variances = np.empty(variances.size)
    for k in range(variances.size):
        share = variances[k] / (variances[k] + SD_PRIOR_DF * coordinates.scale[k] ** 2)
        prior_slope = 1.0 if coordinates.scale[k] == math.inf else 0.5 - HALF_T_POWER * share
        d_log_variances[k] = d_variances[k] * variances[k] + d_logp * prior_slope
    d_joint = np.empty(n_joint)
    for k in range(n_joint):
        value = coefficients[k] if k < n_dense else level
        d_value = d_coefficients[k] if k < n_dense else d_level
        d_joint[k] = d_value - d_logp * coordinates.fixed_precision[k] * value
    d_record = np.zeros(record.shape)
    for i in range(n_joint, size):
        d_record[_VALUE, i] = d_coefficients[i - 1]

    _shrink_range_gradient(
        coordinates, variances, record, n_joint, size, d_logp, d_record, d_log_variances
    )
    d_distance = np.zeros(n_joint, np.float32)
    _condition_effects_gradient(
        coordinates, variances, record, d_record, d_log_variances, d_distance
    )
    if coordinates.field.size > 0:
        _write_field_gradient(
            coordinates, variances, record, d_logp, d_record, d_log_variances, d_distance
        )
    for k in range(n_joint):
        _add_multiple(d_record[_VALUE], d_joint[k] + d_distance[k], coordinates.rotation[k])
    _shrink_range_gradient(
        coordinates, variances, record, 0, n_joint, d_logp, d_record, d_log_variances
    )

    gradient = np.zeros(free.size)
    for i in range(n_joint, size):
        gradient[i] = d_record[_NOISE, i]
    for i in range(n_joint - 1, -1, -1):
        _add_multiple(gradient, d_record[_NOISE, i], coordinates.mixing[i, : i + 1])
    logs = np.empty((VARIANCE_ROWS, variances.size))
    log_variances_gradient(coordinates, free[size:], logs, d_logp, d_log_variances, gradient[size:])
    return gradient
