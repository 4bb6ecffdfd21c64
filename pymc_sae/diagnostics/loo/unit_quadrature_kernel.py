"""Each unit's density given the others of its group, under a mixture.

This is `quadrature_kernel.mixture_terms` by a route that is twice as fast. The integrand is the
effect's normal prior times each unit's density, which is a sum of two normal curves. On evenly
spaced nodes a normal curve follows from two multiplications a node, so no exponential is needed.
But that works outside logs, so the draws in which something leaves a float's range go to the other
route.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae._runtime.kernels.vectormath import vector_exp, vector_log
from pymc_sae.constants.loo import (
    MIXTURE_QUADRATURE_STEP,
    NEGLIGIBLE_LOG_DENSITY,
)
from pymc_sae.diagnostics.loo.quadrature_kernel import mixture_terms
from pymc_sae.structure.families.two_normals_kernel import two_normal_terms

_BATCH_DRAWS = 64  # these walk together, so that every loop over them is vectorised
# A node that adds less than this share of an integral ends the walk.
_NEGLIGIBLE_SHARE = math.exp(-NEGLIGIBLE_LOG_DENSITY)

# The route gives up on a draw that passes one of these limits. A float ends near exp(+-708).
_MOST_NODES = 400  # each way: a longer walk would hold up the whole batch
_LARGEST_LOG_RATIO = 300.0  # of a curve's heights at neighbouring nodes
_LEAST_START_ODDS = math.exp(-600)  # of a unit's less likely component
_LEAST_DENSITY = 1e-200  # also added to each divisor, which so is never 0
_LEAST_DIVISOR = 1e20 * _LEAST_DENSITY  # above this, that addition is lost in rounding

# The work space is in records whose fields hold a number for each draw of a batch. Fields lie at
# fixed offsets, so the compiler knows that they do not overlap, as it cannot of separate arrays.
_BY_DRAW = np.dtype((np.float64, _BATCH_DRAWS))

# A normal curve in the effect, on the nodes.
_CURVE = np.dtype(
    [
        ("start_height", _BY_DRAW),
        ("first_ratio_up", _BY_DRAW),  # the height one node above the start, over that at the start
        ("first_ratio_down", _BY_DRAW),  # likewise, one node below
        ("ratio_decay", _BY_DRAW),  # each node's ratio over the one before, which is constant
        ("height", _BY_DRAW),  # at the present node
        ("ratio", _BY_DRAW),  # the next node's height over the present one's
    ]
)

# One unit. Its curves and its density are relative to its density at the start.
_UNIT = np.dtype(
    [
        ("narrow", _CURVE),
        ("wide", _CURVE),
        ("density", _BY_DRAW),  # at the present node: the sum of the two curves
        ("integral_without", _BY_DRAW),  # the sum so far of the integrand without this unit
        ("start_factor", _BY_DRAW),  # the density at the start is this times exp(start_exponent)
        ("start_exponent", _BY_DRAW),
    ]
)

# The whole group.
_GROUP = np.dtype(
    [
        ("prior", _CURVE),  # of the effect, relative to its height at the start
        ("integrand", _BY_DRAW),  # at the present node: the prior times every unit's density
        ("integral", _BY_DRAW),  # the sum of that so far
        ("surplus", _BY_DRAW),  # the most that this node adds to an integral, beyond the negligible
        ("is_walking", _BY_DRAW),  # 1 until the surplus runs out, and then 0
        ("faults", _BY_DRAW),  # how often a limit was passed
    ]
)

# What `_start_curve` needs to know of a curve.
_SHAPE = np.dtype(
    [
        ("centre", _BY_DRAW),  # measured from the start
        ("precision", _BY_DRAW),
        ("step", _BY_DRAW),  # between nodes
    ]
)

_inner = helper(fastmath=VECTORISE, _nrt=False)


class _Parameters(NamedTuple):
    """What the units share, by draw."""

    start: Floats  # the effect at the first node
    step: Floats  # between nodes
    effect_precision: Floats
    log_odds_at_zero: Floats  # this and the precisions are as `two_normal_terms` takes them
    narrow_precision: Floats
    wide_precision: Floats
    log_wide_height: Floats  # of the wide component's weighted density at 0


@_inner
def _start_curve(curve: Any, shape: Any, group: Any) -> None:
    """Set the ratios of exp(-precision * (centre - node * step)**2 / 2)."""
    for s in range(_BATCH_DRAWS):
        linear = shape.precision[s] * shape.step[s] * shape.centre[s]
        quadratic = 0.5 * shape.precision[s] * shape.step[s] * shape.step[s]
        curve.first_ratio_up[s] = linear - quadratic
        curve.first_ratio_down[s] = -linear - quadratic
        group.faults[s] += 0.0 if abs(linear) + 2 * quadratic < _LARGEST_LOG_RATIO else 1.0
    for s in range(_BATCH_DRAWS):
        curve.first_ratio_up[s] = vector_exp(curve.first_ratio_up[s])
    for s in range(_BATCH_DRAWS):
        curve.first_ratio_down[s] = vector_exp(curve.first_ratio_down[s])
        curve.ratio_decay[s] = curve.first_ratio_up[s] * curve.first_ratio_down[s]


@_inner
def _start_group(group: Any, shape: Any, batch: _Parameters) -> None:
    """Set the prior's curve, and put the group at the start with nothing summed."""
    for s in range(_BATCH_DRAWS):
        shape.centre[s] = -batch.start[s]
        shape.precision[s] = batch.effect_precision[s]
        shape.step[s] = batch.step[s]
    for s in range(_BATCH_DRAWS):
        group.prior.start_height[s] = 1.0
        group.integrand[s] = 1.0
        group.integral[s] = 0.0
        group.is_walking[s] = 1.0
        group.faults[s] = 0.0
    _start_curve(group.prior, shape, group)


@_inner
def _start_unit(
    unit: Any,
    group: Any,
    shape: Any,
    batch: _Parameters,
    residual: Floats,
    relative_precision: Floats,
    rounding_variance: float,
) -> None:
    """Set a unit's two curves, and put it at the start with nothing summed."""
    for s in range(_BATCH_DRAWS):
        shape.centre[s] = residual[s] - batch.start[s]
    for s in range(_BATCH_DRAWS):
        square = (shape.centre[s] ** 2 + rounding_variance) * relative_precision[s]
        terms = two_normal_terms(
            square, batch.log_odds_at_zero[s], batch.narrow_precision[s], batch.wide_precision[s]
        )
        unit.narrow.start_height[s] = terms.narrow_chance
        unit.wide.start_height[s] = terms.wide_chance
        unit.start_factor[s] = 1 + terms.excess
        unit.start_exponent[s] = terms.exponent + batch.log_wide_height[s]
    for s in range(_BATCH_DRAWS):
        odds = unit.narrow.start_height[s] * unit.wide.start_height[s]  # exact where it is tiny
        group.faults[s] += 0.0 if odds > _LEAST_START_ODDS else 1.0
        unit.density[s] = 1.0
        unit.integral_without[s] = 0.0
    for s in range(_BATCH_DRAWS):
        shape.precision[s] = batch.narrow_precision[s] * relative_precision[s]
    _start_curve(unit.narrow, shape, group)
    for s in range(_BATCH_DRAWS):
        shape.precision[s] = batch.wide_precision[s] * relative_precision[s]
    _start_curve(unit.wide, shape, group)


@_inner
def _return_to_start(curve: Any, faces_up: bool) -> None:
    for s in range(_BATCH_DRAWS):
        curve.height[s] = curve.start_height[s]
        curve.ratio[s] = curve.first_ratio_up[s] if faces_up else curve.first_ratio_down[s]


@_inner
def _advance(units: Any, group: Any) -> None:
    """Move every curve on by one node, and multiply the integrand together."""
    prior = group.prior
    for s in range(_BATCH_DRAWS):
        prior.height[s] *= prior.ratio[s]
        prior.ratio[s] *= prior.ratio_decay[s]
        group.integrand[s] = prior.height[s]
    for j in range(len(units)):
        unit = units[j]
        narrow = unit.narrow
        wide = unit.wide
        for s in range(_BATCH_DRAWS):
            narrow.height[s] *= narrow.ratio[s]
            narrow.ratio[s] *= narrow.ratio_decay[s]
            wide.height[s] *= wide.ratio[s]
            wide.ratio[s] *= wide.ratio_decay[s]
            unit.density[s] = narrow.height[s] + wide.height[s]
        for s in range(_BATCH_DRAWS):
            group.integrand[s] *= unit.density[s]


@_inner
def _add_node(units: Any, group: Any) -> bool:
    """Add the present node to every integral, and tell whether any draw must walk on."""
    for s in range(_BATCH_DRAWS):
        group.integral[s] += group.integrand[s]
        group.surplus[s] = group.integrand[s] - _NEGLIGIBLE_SHARE * group.integral[s]
    for j in range(len(units)):
        unit = units[j]
        for s in range(_BATCH_DRAWS):
            density = unit.density[s]
            most_surplus = group.surplus[s]
            term = group.integrand[s] / (density + _LEAST_DENSITY)
            integral = unit.integral_without[s] + term
            # A density that is too small to divide by leaves the term without a bound.
            surplus = term - _NEGLIGIBLE_SHARE * integral if density > _LEAST_DIVISOR else math.inf
            unit.integral_without[s] = integral
            group.surplus[s] = surplus if surplus > most_surplus else most_surplus
    n_walking = 0
    for s in range(_BATCH_DRAWS):
        surplus = group.surplus[s]
        was_walking = group.is_walking[s]
        group.faults[s] += was_walking if surplus == math.inf else 0.0
        group.is_walking[s] = was_walking if (surplus > 0) & (surplus < math.inf) else 0.0
        n_walking += group.is_walking[s] > 0
    return n_walking > 0


@_inner
def _walk(units: Any, group: Any, faces_up: bool) -> None:
    """Add the nodes on one side of the start, until nothing is left in any draw."""
    _return_to_start(group.prior, faces_up)
    for j in range(len(units)):
        _return_to_start(units[j].narrow, faces_up)
        _return_to_start(units[j].wide, faces_up)
    for s in range(_BATCH_DRAWS):
        group.is_walking[s] = 1.0
    for _ in range(_MOST_NODES):
        _advance(units, group)
        if not _add_node(units, group):
            break
    for s in range(_BATCH_DRAWS):
        group.faults[s] += group.is_walking[s]  # these ran out of nodes


@_inner
def _write_log_density(unit: Any, group: Any, out: Floats) -> None:
    """Write the log of the whole integral over that without the unit, or NaN after a fault."""
    for s in range(_BATCH_DRAWS):
        ratio = group.integral[s] / unit.integral_without[s]
        is_in_range = (ratio > _LEAST_DENSITY) & (ratio < 1 / _LEAST_DENSITY)
        log_density = unit.start_exponent[s] + vector_log(unit.start_factor[s] * ratio)
        out[s] = log_density if is_in_range & (group.faults[s] == 0) else math.nan


@helper()  # it returns arrays, so it must count references
def _from_draw(parameters: _Parameters, first: int) -> _Parameters:
    return _Parameters(
        parameters.start[first:],
        parameters.step[first:],
        parameters.effect_precision[first:],
        parameters.log_odds_at_zero[first:],
        parameters.narrow_precision[first:],
        parameters.wide_precision[first:],
        parameters.log_wide_height[first:],
    )


@kernel(fastmath=VECTORISE)
def _integrate_batches(
    residuals: Floats,
    relative_precision: Floats,
    rounding_variance: Floats,
    parameters: _Parameters,
) -> Floats:
    """Return the log densities. They, and the first two arguments, are by (unit, draw)."""
    n, n_draws = residuals.shape
    out = np.empty((n, n_draws))
    units = np.empty(n, _UNIT)
    groups = np.empty(1, _GROUP)
    shapes = np.empty(1, _SHAPE)
    for first in range(0, n_draws, _BATCH_DRAWS):
        first = min(first, n_draws - _BATCH_DRAWS)  # the last batch overlaps the one before
        batch = _from_draw(parameters, first)
        _start_group(groups[0], shapes[0], batch)
        for j in range(n):
            _start_unit(
                units[j],
                groups[0],
                shapes[0],
                batch,
                residuals[j, first:],
                relative_precision[j, first:],
                rounding_variance[j],
            )
        _add_node(units, groups[0])
        for faces_up in (True, False):
            _walk(units, groups[0], faces_up)
        for j in range(n):
            _write_log_density(units[j], groups[0], out[j, first:])
    return out


def _parameters(
    relative_precision: Floats, sigma2_v: Floats, errors: Floats, start: Floats
) -> _Parameters:
    narrow, wide, narrow_weight = errors.T
    with np.errstate(all="ignore"):  # what is not finite becomes a fault
        log_narrow_height = np.log(narrow_weight / np.sqrt(2 * np.pi * narrow))
        log_wide_height = np.log((1 - narrow_weight) / np.sqrt(2 * np.pi * wide))
        effect_precision = 1 / sigma2_v
        peak_precision = effect_precision + relative_precision.sum(axis=1) / narrow
        return _Parameters(
            start=start,
            step=MIXTURE_QUADRATURE_STEP / np.sqrt(peak_precision),
            effect_precision=effect_precision,
            log_odds_at_zero=log_narrow_height - log_wide_height,
            narrow_precision=1 / narrow,
            wide_precision=1 / wide,
            log_wide_height=log_wide_height,
        )


def _by_unit(by_draw: Floats) -> Floats:
    """Transpose into the one kind of array for which the kernel is compiled."""
    return np.require(by_draw.T, requirements=["C", "W"])


def unit_terms_outside_logs(
    residuals: Floats,
    relative_precision: Floats,
    rounding_variance: Floats,
    sigma2_v: Floats,
    errors: Floats,
    start: Floats,
) -> Floats:
    """Return the (unit, draw) log densities by the fast route alone, with NaN where it gives up.

    It gives up on every draw if they are too few to fill a batch.
    """
    n_draws, n = residuals.shape
    if n_draws < _BATCH_DRAWS:
        return np.full((n, n_draws), np.nan)
    return _integrate_batches(
        _by_unit(residuals),
        _by_unit(np.broadcast_to(relative_precision, residuals.shape)),
        rounding_variance,
        _parameters(relative_precision, sigma2_v, errors, start),
    )


def mixture_unit_terms(
    residuals: Floats,
    relative_precision: Floats,
    rounding_variance: Floats,
    sigma2_v: Floats,
    errors: Floats,
    start: Floats,
) -> Floats:
    """Return the (unit, draw) log densities. The arguments are those of `mixture_terms`."""
    terms = unit_terms_outside_logs(
        residuals, relative_precision, rounding_variance, sigma2_v, errors, start
    )
    failed = np.flatnonzero(np.isnan(terms).any(axis=0))
    if failed.size:
        _, terms[:, failed] = mixture_terms(
            np.ascontiguousarray(residuals[failed]),
            np.ascontiguousarray(relative_precision[failed % len(relative_precision)]),
            rounding_variance,
            sigma2_v[failed],
            errors[failed],
            True,
            start[failed],
        )
    return terms
