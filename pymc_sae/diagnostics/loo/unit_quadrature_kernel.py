"""Each unit's density given the others of its group, under a mixture.

This is `integration.mixture_terms` by another route. On evenly spaced nodes a normal curve follows
from two multiplications a node, so no exponential is needed. But that works outside logs, so the
draws in which something leaves a float's range go to the other route.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae._runtime.kernels.vectormath import vector_exp, vector_log
from pymc_sae.diagnostics.loo.quadrature_kernel import NEGLIGIBLE, STEP, mixture_terms

_WIDTH = 64  # draws at a time
_MOST_NODES = 400
_LARGEST_EXPONENT, _LEAST_DENSITY = 300.0, 1e-200
_TINY = math.exp(-NEGLIGIBLE)

# Each quantity has _WIDTH places in one vector. At fixed offsets, the compiler can tell them apart.
# A curve has its height at the start, the ratio to the next node either way and that ratio's own
# ratio, and then the height and ratio at the present node.
_FIRST, _UP, _DOWN, _DECAY, _HEIGHT, _RATIO, _WIDE = range(0, 7 * _WIDTH, _WIDTH)
# A unit has a narrow curve and a wide one, their sum, and the integral without it. The effect has
# one curve, the product of all, and the whole integral; then what the draws share.
_FACTOR, _MASS, _SIZE = range(2 * _WIDE, 2 * _WIDE + 3 * _WIDTH, _WIDTH)
_ALIVE, _BAD, _ROOM, _DISTANCE, _SLOPE = range(_WIDE, _WIDE + 5 * _WIDTH, _WIDTH)

_inner = helper(fastmath=VECTORISE, _nrt=False)


@_inner
def _start_curve(curve: Floats, effect: Floats, step: Floats) -> None:
    """Set the ratios of exp(-slope * (distance - node * step)**2)."""
    for s in range(_WIDTH):
        pace = effect[_SLOPE + s] * step[s]
        tilt, bend = 2 * pace * effect[_DISTANCE + s], pace * step[s]
        effect[_ROOM + s] = abs(tilt) + 2 * bend
        curve[_UP + s], curve[_DOWN + s] = tilt - bend, -tilt - bend
    for s in range(_UP, _DECAY):
        curve[s] = vector_exp(curve[s])
    for s in range(_WIDTH):
        curve[_DECAY + s] = curve[_UP + s] * curve[_DOWN + s]
    for s in range(_WIDTH):
        effect[_BAD + s] += 0.0 if effect[_ROOM + s] < _LARGEST_EXPONENT else 1.0


@_inner
def _advance(units: Floats, effect: Floats) -> None:
    """Move every curve on by one node."""
    for s in range(_WIDTH):
        effect[_HEIGHT + s] *= effect[_RATIO + s]
        effect[_RATIO + s] *= effect[_DECAY + s]
        effect[_FACTOR + s] = effect[_HEIGHT + s]
    for j in range(len(units)):
        own = units[j]
        for s in range(_WIDTH):
            own[_HEIGHT + s] *= own[_RATIO + s]
            own[_RATIO + s] *= own[_DECAY + s]
            own[_WIDE + _HEIGHT + s] *= own[_WIDE + _RATIO + s]
            own[_WIDE + _RATIO + s] *= own[_WIDE + _DECAY + s]
            own[_FACTOR + s] = own[_HEIGHT + s] + own[_WIDE + _HEIGHT + s]
        for s in range(_WIDTH):
            effect[_FACTOR + s] *= own[_FACTOR + s]


@_inner
def _add_node(units: Floats, effect: Floats) -> bool:
    """Add a node to the integrals without each unit, and to the whole one."""
    for s in range(_WIDTH):
        effect[_MASS + s] += effect[_FACTOR + s]
        effect[_ROOM + s] = effect[_FACTOR + s] - _TINY * effect[_MASS + s]
    for j in range(len(units)):
        own = units[j]
        for s in range(_WIDTH):
            factor, room = own[_FACTOR + s], effect[_ROOM + s]
            term = effect[_FACTOR + s] / (factor + _LEAST_DENSITY)
            mass = own[_MASS + s] + term
            excess = term - _TINY * mass if factor > 1e20 * _LEAST_DENSITY else math.inf
            own[_MASS + s], effect[_ROOM + s] = mass, excess if excess > room else room
    living = 0
    for s in range(_WIDTH):
        room, alive = effect[_ROOM + s], effect[_ALIVE + s]
        effect[_BAD + s] += alive if room == math.inf else 0.0
        effect[_ALIVE + s] = alive if (room > 0) & (room < math.inf) else 0.0
        living += effect[_ALIVE + s] > 0
    return living > 0


@_inner
def _turn(curve: Floats, way: int) -> None:
    """Go back to the start, facing one way."""
    ratios = curve[way:]
    for s in range(_WIDTH):
        curve[_HEIGHT + s], curve[_RATIO + s] = curve[_FIRST + s], ratios[s]


@kernel(fastmath=VECTORISE)
def _terms(
    residuals: Floats, inverse: Floats, blur: Floats, law: Floats, step: Floats, start: Floats
) -> Floats:
    """``law`` holds the components' log heights and slopes, and the effect's slope, by draw."""
    n, count = residuals.shape
    out, units, effect = np.empty((n, count)), np.empty((n, _SIZE)), np.empty(_SIZE)
    for first in range(0, count, _WIDTH):
        first = min(first, count - _WIDTH)
        v, h = start[first:], step[first:]
        narrow_log, wide_log = law[0, first:], law[1, first:]
        narrow_slope, wide_slope, effect_slope = law[2, first:], law[3, first:], law[4, first:]
        for s in range(_WIDTH):
            effect[_DISTANCE + s], effect[_SLOPE + s] = -v[s], effect_slope[s]
            effect[_FIRST + s] = effect[_FACTOR + s] = effect[_ALIVE + s] = 1.0
            effect[_MASS + s] = effect[_BAD + s] = 0.0
        _start_curve(effect, effect, h)
        for j in range(n):
            r, w, top, own = residuals[j, first:], inverse[j, first:], out[j, first:], units[j]
            rounding = blur[j]
            for s in range(_WIDTH):
                effect[_DISTANCE + s] = r[s] - v[s]
                effect[_ROOM + s] = (effect[_DISTANCE + s] ** 2 + rounding) * w[s]
            for s in range(_WIDTH):
                a = narrow_log[s] - narrow_slope[s] * effect[_ROOM + s]
                b = wide_log[s] - wide_slope[s] * effect[_ROOM + s]
                effect[_ROOM + s], top[s] = a - b, a if a > b else b
            for s in range(_WIDTH):
                lead = effect[_ROOM + s]
                small = vector_exp(-abs(lead))
                own[_FIRST + s] = 1.0 if lead > 0 else small
                own[_WIDE + _FIRST + s] = small if lead > 0 else 1.0
                own[_FACTOR + s], own[_MASS + s] = 1 + small, 0.0
                effect[_FACTOR + s] *= 1 + small
                effect[_BAD + s] += 0.0 if abs(lead) < 2 * _LARGEST_EXPONENT else 1.0
            for k in range(2):
                slope = law[2 + k, first:]
                for s in range(_WIDTH):
                    effect[_SLOPE + s] = slope[s] * w[s]
                _start_curve(own[k * _WIDE :], effect, h)
        _add_node(units, effect)
        for way in range(_UP, _DECAY, _WIDTH):
            _turn(effect, way)
            for k in range(2 * n):
                _turn(units[k // 2, k % 2 * _WIDE :], way)
            for s in range(_WIDTH):
                effect[_ALIVE + s] = 1.0
            for _ in range(_MOST_NODES):
                _advance(units, effect)
                if not _add_node(units, effect):
                    break
            for s in range(_WIDTH):
                effect[_BAD + s] += effect[_ALIVE + s]
        for j in range(n):
            top, own = out[j, first:], units[j]
            for s in range(_WIDTH):
                ratio = effect[_MASS + s] / own[_MASS + s]
                is_sound = (ratio > _LEAST_DENSITY) & (ratio < 1 / _LEAST_DENSITY)
                value = top[s] + vector_log(ratio)
                top[s] = value if is_sound & (effect[_BAD + s] == 0) else math.nan
    return out


def mixture_unit_terms(
    residuals: Floats,
    inverse: Floats,
    blur: Floats,
    sigma2_v: Floats,
    errors: Floats,
    start: Floats,
) -> Floats:
    """Give the (unit, draw) log densities. The arguments are those of `mixture_terms`."""
    (narrow, wide, p), (count, n) = errors.T, residuals.shape
    terms = np.full((n, count), np.nan)
    if count >= _WIDTH:
        with np.errstate(all="ignore"):
            heights = np.log([p, 1 - p] / np.sqrt([2 * np.pi * narrow, 2 * np.pi * wide]))
            law = np.array([*heights, 0.5 / narrow, 0.5 / wide, 0.5 / sigma2_v])
            step = STEP / np.sqrt(1 / sigma2_v + inverse.sum(axis=1) / narrow)
        by_unit, precisions = (
            np.require(own.T, requirements=["C", "W"])
            for own in (residuals, np.broadcast_to(inverse, (count, n)))
        )
        terms = _terms(by_unit, precisions, blur, law, step, start)
    if (left := np.flatnonzero(np.isnan(terms).any(axis=0))).size:
        some, precisions = (
            np.ascontiguousarray(own[left % len(own)]) for own in (residuals, inverse)
        )
        terms[:, left] = mixture_terms(
            some, precisions, blur, sigma2_v[left], errors[left], True, start[left]
        )[1]
    return terms
