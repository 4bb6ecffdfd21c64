"""Each unit's density given the others of its group, under a mixture.

This is `integration.mixture_terms` by another route. On evenly spaced nodes a normal curve follows
from two multiplications a node, so no exponential is needed. But that works outside logs, so the
draws in which something leaves a float's range go to the other route.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.jit import VECTORISE, helper, kernel
from pymc_sae._runtime.vectormath import vector_exp, vector_log
from pymc_sae.diagnostics.integration import NEGLIGIBLE, STEP, mixture_terms

_WIDTH = 64  # draws at a time
_MOST_NODES = 400
_LARGEST_EXPONENT, _LEAST_DENSITY = 300.0, 1e-200
_TINY = math.exp(-NEGLIGIBLE)

# The rows of a curve: its height at the start, the ratio to the next node either way and that
# ratio's own ratio, and then the height and ratio at the present node.
_FIRST, _UP, _DOWN, _DECAY, _HEIGHT, _RATIO = range(6)

_inner = helper(fastmath=VECTORISE, _nrt=False)


@_inner
def _start_curve(curve: Floats, slope: Floats, distance: Floats, step: Floats, bad: Floats) -> None:
    """Set the ratios of exp(-slope * (distance - node * step)**2)."""
    up, down, decay = curve[_UP], curve[_DOWN], curve[_DECAY]
    for s in range(step.size):
        tilt, bend = 2 * slope[s] * distance[s] * step[s], slope[s] * step[s] * step[s]
        up[s], down[s] = vector_exp(tilt - bend), vector_exp(-tilt - bend)
        bad[s] += 0.0 if abs(tilt) + 2 * bend < _LARGEST_EXPONENT else 1.0
    for s in range(step.size):
        decay[s] = up[s] * down[s]


@_inner
def _advance(curve: Floats, out: Floats, kept: float) -> None:
    """Move a curve on by one node. Put its height in ``out``, with a multiple of what is there."""
    height, ratio, decay = curve[_HEIGHT], curve[_RATIO], curve[_DECAY]
    for s in range(out.size):
        height[s] *= ratio[s]
        ratio[s] *= decay[s]
        out[s] = kept * out[s] + height[s]


@_inner
def _add_node(factors: Floats, masses: Floats, alive: Floats, bad: Floats, room: Floats) -> bool:
    """Add a node to the integrals without each unit, and to the whole one, which is the last."""
    product = factors[-1]
    for j in range(len(factors) - 1):
        factor = factors[j]
        for s in range(product.size):
            product[s] *= factor[s]
    mass = masses[-1]
    for s in range(product.size):
        mass[s] += product[s]
        room[s] = product[s] - _TINY * mass[s]
    for j in range(len(factors) - 1):
        factor, mass = factors[j], masses[j]
        for s in range(product.size):
            term = product[s] / (factor[s] + _LEAST_DENSITY)
            mass[s] += term
            excess = term - _TINY * mass[s] if factor[s] > 1e20 * _LEAST_DENSITY else math.inf
            room[s] = excess if excess > room[s] else room[s]
    living = 0
    for s in range(product.size):
        bad[s] += alive[s] if room[s] == math.inf else 0.0
        alive[s] = alive[s] if 0 < room[s] < math.inf else 0.0
        living += alive[s] > 0
    return living > 0


@kernel(fastmath=VECTORISE)
def _terms(
    residuals: Floats, inverse: Floats, blur: Floats, law: Floats, step: Floats, start: Floats
) -> Floats:
    """``law`` holds the components' log heights and slopes, and the effect's slope, by draw."""
    n, count = residuals.shape
    out, curves = np.empty((n, count)), np.empty((2 * n + 1, 6, _WIDTH))
    factors, masses, work = (
        np.zeros((n + 1, _WIDTH)),
        np.zeros((n + 1, _WIDTH)),
        np.empty((6, _WIDTH)),
    )
    for first in range(0, count, _WIDTH):
        first = min(first, count - _WIDTH)
        v, h = start[first : first + _WIDTH], step[first : first + _WIDTH]
        distance, slope, alive, bad, room = work[0], work[1], work[2], work[3], work[4]
        narrow_log, wide_log = law[0, first:], law[1, first:]
        narrow_slope, wide_slope, effect_slope = law[2, first:], law[3, first:], law[4, first:]
        for s in range(v.size):
            distance[s], bad[s], curves[2 * n, _FIRST, s] = -v[s], 0.0, 1.0
        _start_curve(curves[2 * n], effect_slope, distance, h, bad)
        for j in range(n):
            r, w, top = residuals[j, first:], inverse[j, first:], out[j, first:]
            narrow, wide, rounding = curves[2 * j, _FIRST], curves[2 * j + 1, _FIRST], blur[j]
            for s in range(v.size):
                distance[s] = r[s] - v[s]
                room[s] = (distance[s] * distance[s] + rounding) * w[s]
            for s in range(v.size):
                a, b = (
                    narrow_log[s] - narrow_slope[s] * room[s],
                    wide_log[s] - wide_slope[s] * room[s],
                )
                room[s], top[s] = a - b, a if a > b else b
            for s in range(v.size):
                small = vector_exp(-abs(room[s]))
                narrow[s], wide[s] = 1.0 if room[s] > 0 else small, small if room[s] > 0 else 1.0
                bad[s] += 0.0 if abs(room[s]) < 2 * _LARGEST_EXPONENT else 1.0
            for k in range(2):
                own = law[2 + k, first:]
                for s in range(v.size):
                    slope[s] = own[s] * w[s]
                _start_curve(curves[2 * j + k], slope, distance, h, bad)
            for s in range(v.size):
                factors[j, s], masses[j, s] = narrow[s] + wide[s], 0.0
        for s in range(v.size):
            factors[n, s], masses[n, s], alive[s] = 1.0, 0.0, 1.0
        _add_node(factors, masses, alive, bad, room)
        for way in range(_UP, _DOWN + 1):
            for k in range(len(curves)):
                for s in range(v.size):
                    curves[k, _HEIGHT, s], curves[k, _RATIO, s] = (
                        curves[k, _FIRST, s],
                        curves[k, way, s],
                    )
            for s in range(v.size):
                alive[s] = 1.0
            for _ in range(_MOST_NODES):
                for k in range(len(curves)):
                    _advance(curves[k], factors[k // 2], float(k % 2))
                if not _add_node(factors, masses, alive, bad, room):
                    break
            for s in range(v.size):
                bad[s] += alive[s]
        whole = masses[n]
        for j in range(n):
            top, mass = out[j, first:], masses[j]
            for s in range(v.size):
                ratio = whole[s] / mass[s]
                is_sound = (bad[s] == 0) & (ratio > _LEAST_DENSITY) & (ratio < 1 / _LEAST_DENSITY)
                top[s] = top[s] + vector_log(ratio) if is_sound else math.nan
        for j in range(n + 1):  # a NaN would outlive its multiplication by 0
            for s in range(v.size):
                factors[j, s] = 0.0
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
