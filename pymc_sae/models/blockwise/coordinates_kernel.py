"""From free numbers to coefficients and variances, and the gradient's way back.

A shrunken coefficient with information d and pull t is c t + sqrt(c) w, where c is
1/(1/variance + d). That is its approximate conditional mean, plus w conditional SDs.
docs/samplers.md gives the whole map.
"""

import math
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae.models.blockwise.arrays import Coordinates, unpack_coordinates

# The rows of the record that the gradient reuses. Each is by rotated value, then effect.
_NOISE, _VALUE, _INFORMATION, _PULL, _OWN_PULL = range(5)

_inner = helper(fastmath=VECTORISE, _nrt=False)


@_inner
def _dot(first: Any, second: Any) -> float:
    total = first[0] * second[0]  # in the arrays' own precision
    for k in range(np.uint64(1), np.uint64(first.size)):
        total += first[k] * second[k]
    return total


@_inner
def _add_multiple(out: Any, factor: Any, values: Any) -> None:
    for k in range(values.size):
        out[k] += factor * values[k]


@_inner
def _softplus(t: float) -> float:
    return max(t, 0.0) + math.log1p(math.exp(-abs(t)))


@_inner
def _log_variances(own: Coordinates, free: Floats, out: Floats) -> float:
    """Write the log variances, their slopes in the free numbers, and the log Jacobian's slopes."""
    log_jacobian = 0.0
    for k in range(free.size):
        t = own.centre[k] + own.step[k] * free[k]
        out[0, k], out[1, k], out[2, k] = t, own.step[k], 0.0
        if own.knee[k] > 0:
            ratio, rising = math.expm1(own.rate[k] * _softplus(t)), 1 / (1 + math.exp(-t))
            slope = own.rate[k] * rising * (1 + 1 / ratio)  # of the log SD
            out[0, k] = 2 * math.log(own.knee[k] * ratio)
            out[1, k] *= 2 * slope
            out[2, k] = own.step[k] * (1 - rising - own.rate[k] * rising / ratio)
            log_jacobian += math.log(slope)
    if own.log_share.size:  # its Jacobian is 1
        total, odds = out[0, 0], out[0, 1]
        out[0, 0] = total - _softplus(odds)
        out[0, 1] = total - _softplus(-odds) - own.log_share[0]
    return log_jacobian


@_inner
def _place(record: Floats, i: int, variance: float) -> tuple[float, float]:
    """Write one value; give its log prior less a constant, and the inverse of its shrinkage."""
    inflation = 1 + variance * record[_INFORMATION, i]
    c = variance / inflation
    value = record[_VALUE, i] = c * record[_PULL, i] + math.sqrt(c) * record[_NOISE, i]
    return -0.5 * value * value / variance, inflation


@kernel(fastmath=VECTORISE)
def unwhiten(free: Floats, packed: Ints) -> tuple[float, float, Floats, Floats, Floats]:
    """Give the log prior with the Jacobian, the errors' log SD, coefficients and variances."""
    own = unpack_coordinates(packed)
    n_joint, size = own.origin.size, own.owner.size
    logs, variances = np.empty((3, own.scale.size)), np.empty(own.scale.size)
    logp = _log_variances(own, free[size:], logs)
    for k in range(variances.size):
        variances[k] = math.exp(logs[0, k])
        if own.scale[k] == math.inf:
            logp += logs[0, k]
        else:
            logp += 0.5 * logs[0, k] - 2.5 * math.log1p(variances[k] / (4 * own.scale[k] ** 2))

    record, joint, product = np.empty((5, size)), np.empty(n_joint), 1.0
    distance = np.empty(n_joint, np.float32)
    for i in range(size):
        record[_NOISE, i] = _dot(own.mixing[i, : i + 1], free) if i < n_joint else free[i]
        record[_VALUE, i] = record[_NOISE, i]
        record[_INFORMATION, i], record[_PULL, i] = own.information[i], own.pull[i]
    for i in range(size):
        if i == n_joint:  # the joint values are ready, and the effects depend on them
            for k in range(n_joint):
                joint[k] = own.origin[k] + _dot(own.rotation[k], record[_VALUE])
                logp -= 0.5 * own.fixed_precision[k] * joint[k] ** 2
                distance[k] = joint[k] - own.middle[k]
            for k in range(n_joint, size):
                if own.information[k] > 0:
                    record[_PULL, k] -= _dot(own.coupling[k - n_joint], distance)
                record[_OWN_PULL, k] = record[_PULL, k]
                if own.parent[k - n_joint] >= 0:  # an area sees its clusters integrated out
                    area = n_joint + own.parent[k - n_joint]
                    kept = 1 / (1 + variances[own.owner[k]] * own.information[k])
                    record[_INFORMATION, area] += kept * own.information[k]
                    record[_PULL, area] += kept * record[_PULL, k]
        if i >= n_joint and own.parent[i - n_joint] >= 0:
            record[_PULL, i] -= (
                own.information[i] * record[_VALUE, n_joint + own.parent[i - n_joint]]
            )
        if own.owner[i] >= 0:
            prior, inflation = _place(record, i, variances[own.owner[i]])
            logp, product = logp + prior, product * inflation
            if product > 1e100:  # one log serves many
                logp, product = logp - 0.5 * math.log(product), 1.0

    coefficients = np.empty(size - 1)
    for i in range(size - 1):
        coefficients[i] = joint[i] if i < n_joint - 1 else record[_VALUE, i + 1]
    return logp - 0.5 * math.log(product), joint[n_joint - 1], coefficients, variances, record


@_inner
def _unplace(
    record: Floats, i: int, variance: float, d_value: float, d_logp: float
) -> tuple[float, float, float, float]:
    """Give one value's derivatives by its noise, log variance, information and pull."""
    value, information = record[_VALUE, i], record[_INFORMATION, i]
    kept = 1 / (1 + variance * information)
    c = variance * kept
    root = math.sqrt(c)
    d_value -= d_logp * value / variance
    d_log_c = d_value * (c * record[_PULL, i] + 0.5 * root * record[_NOISE, i])
    d_log_variance = d_log_c * kept + 0.5 * d_logp * (value * value / variance - c * information)
    return d_value * root, d_log_variance, -c * (d_log_c + 0.5 * d_logp), d_value * c


@kernel(fastmath=VECTORISE)
def pull_back(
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
    """Give the gradient by the free numbers, from that by the results of `unwhiten`."""
    own = unpack_coordinates(packed)
    n_joint, size = own.origin.size, own.owner.size
    gradient, work, d_logs = np.zeros(free.size), np.zeros((4, size)), np.empty(variances.size)
    d_values, d_information, d_pull, d_joint = work[0], work[1], work[2], work[3, :n_joint]
    d_distance = np.zeros(n_joint, np.float32)
    for k in range(variances.size):
        share = variances[k] / (variances[k] + 4 * own.scale[k] ** 2)
        slope = 1.0 if own.scale[k] == math.inf else 0.5 - 2.5 * share
        d_logs[k] = d_variances[k] * variances[k] + d_logp * slope
    for k in range(n_joint):
        value, upstream = (
            (coefficients[k], d_coefficients[k]) if k < n_joint - 1 else (level, d_level)
        )
        d_joint[k] = upstream - d_logp * own.fixed_precision[k] * value
    for i in range(n_joint, size):
        d_values[i] = d_coefficients[i - 1]

    for i in range(size - 1, -1, -1):
        if i == n_joint - 1:  # the effects are done, and hand back to the joint values
            for k in range(n_joint, size):
                if own.parent[k - n_joint] >= 0:
                    area, information = n_joint + own.parent[k - n_joint], own.information[k]
                    kept = 1 / (1 + variances[own.owner[k]] * information)
                    d_kept = d_information[area] * information + d_pull[area] * record[_OWN_PULL, k]
                    d_logs[own.owner[k]] -= d_kept * kept * (1 - kept)
                    d_pull[k] += d_pull[area] * kept
                if own.information[k] > 0:
                    _add_multiple(d_distance, np.float32(-d_pull[k]), own.coupling[k - n_joint])
            for k in range(n_joint):
                _add_multiple(d_values, d_joint[k] + d_distance[k], own.rotation[k])
        d_noise, k = d_values[i], own.owner[i]
        if k >= 0:
            d_noise, d_log, d_information[i], d_pull[i] = _unplace(
                record, i, variances[k], d_values[i], d_logp
            )
            d_logs[k] += d_log
        if i < n_joint:
            _add_multiple(gradient, d_noise, own.mixing[i, : i + 1])
        else:
            gradient[i] = d_noise
            if own.parent[i - n_joint] >= 0:
                d_values[n_joint + own.parent[i - n_joint]] -= own.information[i] * d_pull[i]

    logs = np.empty((3, variances.size))
    _log_variances(own, free[size:], logs)
    if own.log_share.size:
        share = 1 / (1 + math.exp(-own.centre[1] - own.step[1] * free[size + 1]))
        d_logs[0], d_logs[1] = d_logs[0] + d_logs[1], (1 - share) * d_logs[1] - share * d_logs[0]
    for k in range(variances.size):
        gradient[size + k] = d_logs[k] * logs[1, k] + d_logp * logs[2, k]
    return gradient
