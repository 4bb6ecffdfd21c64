"""The multinomial model's log density and its gradient, for any number of categories.

The point holds each part's blockwise free numbers, and then the slopes between their area effects,
in prior SDs. A part's area effects are a mean, from the earlier parts' effects, plus the residuals
that its coordinates give. A name that starts with ``d_`` holds the derivative by that quantity.
"""

from typing import Any, NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae._runtime.compile.packing import IndexMatrix, Indices, Matrix, Vector, unpacker
from pymc_sae._runtime.kernels.vectormath import vector_exp, vector_log
from pymc_sae.models.blockwise.coordinates_kernel import unwhiten, unwhiten_gradient
from pymc_sae.models.discrete.predictor_kernel import coefficient_gradient, write_predictor


class CategoryArrays(NamedTuple):
    """All the data of a multinomial model. Each ``_starts`` ends with where the last part ends."""

    indicators: Matrix  # (part, row): whether the unit is in that part's category
    likelihood_weight: Vector
    units: Indices  # each part's packed `LikelihoodArrays`, end to end
    units_starts: Indices
    coordinates: Indices  # the same of its `Coordinates`
    coordinates_starts: Indices
    free_starts: Indices
    area_positions: IndexMatrix  # (part, area): among that part's coefficients
    # The mean of an area's effects accounts for some of its data. So the free numbers of the area
    # and its clusters are lowered by the mean, times these. Such a shear has a Jacobian of 1.
    shear: Vector  # by free number
    shear_area: Indices
    slope_sds: Vector


unpack_categories = unpacker(CategoryArrays)


@helper()
def _piece(packed: Ints, starts: Ints, part: int) -> Ints:
    return packed[starts[part] : starts[part + 1]]


@helper()
def _slope_position(part: int, earlier: int) -> int:
    return part * (part - 1) // 2 + earlier


@helper()
def _slopes(point: Floats, arrays: CategoryArrays) -> Floats:
    slopes = np.empty(arrays.slope_sds.size)
    for position in range(slopes.size):
        slopes[position] = arrays.slope_sds[position] * point[arrays.free_starts[-1] + position]
    return slopes


@helper(fastmath=VECTORISE)
def _unwhiten_part(
    point: Floats, arrays: CategoryArrays, slopes: Floats, part: int, area_effects: Floats
) -> Any:
    """Return a part's sheared free numbers and what `unwhiten` makes of them.

    The earlier parts' rows of ``area_effects`` are read, and this part's is written.
    """
    n_areas = area_effects.shape[1]
    area_means = np.zeros(n_areas)
    for earlier in range(part):
        slope = slopes[_slope_position(part, earlier)]
        for area in range(n_areas):
            area_means[area] += slope * area_effects[earlier, area]

    first = arrays.free_starts[part]
    free = np.empty(arrays.free_starts[part + 1] - first)
    for k in range(free.size):
        lowering = arrays.shear[first + k] * area_means[arrays.shear_area[first + k]]
        free[k] = point[first + k] - lowering

    coordinates = _piece(arrays.coordinates, arrays.coordinates_starts, part)
    logp, level, coefficients, variances, record = unwhiten(free, coordinates)
    for area in range(n_areas):
        position = arrays.area_positions[part, area]
        coefficients[position] += area_means[area]
        area_effects[part, area] = coefficients[position]
    return free, logp, level, coefficients, variances, record


@helper(fastmath=VECTORISE)
def _score_categories(indicators: Floats, weight: Floats, log_odds: Floats) -> float:
    """Replace each (part, row) log odds by its score, and return the log likelihood."""
    n_parts, n_rows = log_odds.shape
    largest = np.zeros(n_rows)  # is taken out, so that no odds overflow
    logp = 0.0
    for part in range(n_parts):
        for row in range(n_rows):
            largest[row] = max(largest[row], log_odds[part, row])
            logp += weight[row] * indicators[part, row] * log_odds[part, row]

    total_odds = np.empty(n_rows)
    for row in range(n_rows):
        total_odds[row] = vector_exp(-largest[row])
    for part in range(n_parts):
        for row in range(n_rows):
            log_odds[part, row] = vector_exp(log_odds[part, row] - largest[row])
            total_odds[row] += log_odds[part, row]
    for row in range(n_rows):
        logp -= weight[row] * (largest[row] + vector_log(total_odds[row]))

    for part in range(n_parts):
        for row in range(n_rows):
            chance = log_odds[part, row] / total_odds[row]
            log_odds[part, row] = weight[row] * (indicators[part, row] - chance)
    return logp


@helper(fastmath=VECTORISE)
def _part_gradient(
    arrays: CategoryArrays,
    part: int,
    unwhitened: Any,
    scores: Floats,
    d_area_effects: Floats,
    gradient: Floats,
) -> None:
    """Write the gradient by a part's free numbers.

    ``d_area_effects`` comes with the later parts' share, and leaves as the derivatives by this
    part's area means.
    """
    free, _, level, coefficients, variances, record = unwhitened
    units = _piece(arrays.units, arrays.units_starts, part)
    d_coefficients = coefficient_gradient(units, scores, coefficients.size)
    for area in range(d_area_effects.size):
        position = arrays.area_positions[part, area]
        d_coefficients[position] += d_area_effects[area]
        d_area_effects[area] = d_coefficients[position]

    d_free = unwhiten_gradient(
        free,
        _piece(arrays.coordinates, arrays.coordinates_starts, part),
        level,
        coefficients,
        variances,
        record,
        1.0,
        0.0,
        d_coefficients,
        np.zeros(variances.size),
    )
    first = arrays.free_starts[part]
    for k in range(d_free.size):
        gradient[first + k] = d_free[k]
        d_area_effects[arrays.shear_area[first + k]] -= arrays.shear[first + k] * d_free[k]


@kernel(fastmath=VECTORISE)
def categories_logp(point: Floats, arrays: CategoryArrays, gradient: Floats) -> float:
    """Return the log density up to a constant, and write its gradient."""
    n_parts, n_areas = arrays.area_positions.shape
    first_slope = arrays.free_starts[-1]
    slopes = _slopes(point, arrays)
    logp = 0.0
    for k in range(first_slope, point.size):
        logp -= 0.5 * point[k] ** 2
        gradient[k] = -point[k]

    area_effects = np.empty((n_parts, n_areas))
    scores = np.empty(arrays.indicators.shape)
    by_part = []
    for part in range(n_parts):
        unwhitened = _unwhiten_part(point, arrays, slopes, part, area_effects)
        _, log_prior, _, coefficients, _, _ = unwhitened
        logp += log_prior
        write_predictor(_piece(arrays.units, arrays.units_starts, part), coefficients, scores[part])
        by_part.append(unwhitened)
    logp += _score_categories(arrays.indicators, arrays.likelihood_weight, scores)

    d_area_effects = np.zeros((n_parts, n_areas))
    for part in range(n_parts - 1, -1, -1):
        d_area_means = d_area_effects[part]
        _part_gradient(arrays, part, by_part[part], scores[part], d_area_means, gradient)
        for earlier in range(part):
            position = _slope_position(part, earlier)
            d_slope = 0.0
            for area in range(n_areas):
                d_slope += d_area_means[area] * area_effects[earlier, area]
                d_area_effects[earlier, area] += slopes[position] * d_area_means[area]
            gradient[first_slope + position] += arrays.slope_sds[position] * d_slope
    return logp


@helper()
def _append(values: Floats, out: Floats, start: int) -> int:
    """Copy values to ``out`` from ``start`` on, and return where they end."""
    for k in range(values.size):
        out[start + k] = values[k]
    return start + values.size


@kernel()
def categories_values(point: Floats, arrays: CategoryArrays, out: Floats) -> None:
    """Write each part's coefficients and variances, and then the slopes.

    The variance of a part's area effects is that of their residuals.
    """
    slopes = _slopes(point, arrays)
    area_effects = np.empty(arrays.area_positions.shape)
    end = 0
    for part in range(len(area_effects)):
        _, _, _, coefficients, variances, _ = _unwhiten_part(
            point, arrays, slopes, part, area_effects
        )
        end = _append(coefficients, out, end)
        end = _append(variances, out, end)
    _append(slopes, out, end)
