"""Simulating census units from the posterior.

A unit's error in a draw is a hash of the seed, its row and the draw's number. It is therefore the
same whichever chunk or worker holds the row, and whichever targets are asked for.
"""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats, Ints, child_seed
from pymc_sae._runtime.jit import kernel
from pymc_sae._runtime.vectormath import vector_exp
from pymc_sae.formulas.response import Response
from pymc_sae.sampling.contract import Draws
from pymc_sae.structure.laws import Law

SUMMED = {"mean": 0, "total": 0, "poverty_rate": 1, "poverty_gap": 2}

_CELLS = 4096  # of the normal quantile's table
_TAIL_CELLS = 64  # the outermost, where it bends too fast to interpolate
_TAIL_SCALE = 512.0
_DRAW_BLOCK = 256  # keeps a block of coefficients in the cache

# These allocate nothing. Counting references would have threads contend at every slice.
_per_unit = kernel(forceinline=True, _nrt=False)


class Posterior(NamedTuple):
    """The draws, with the draw as the last axis."""

    beta: Floats
    v: Floats
    narrow_sd: Floats
    wide_sd: Floats
    narrow_cut: Any  # the narrow weight, in units of 2**-24
    keys: Any
    transform: tuple[float, float, float, float]  # power, offset, factor, shift
    centre: Floats
    tail: Floats


class Rows(NamedTuple):
    """Decoded census rows."""

    position: Ints
    area: Ints
    group: Ints
    weight: Floats
    observed: Floats  # NaN for a unit that must be predicted
    x: Floats


@functools.cache
def _normal_tables() -> tuple[Floats, Floats]:
    """Tabulate -ndtri(u) for u below one half: against u, and against sqrt(-2 log u)."""
    centre = -special.ndtri(np.arange(_CELLS + 1).clip(1) / (2 * _CELLS))
    return centre, -special.ndtri_exp(-0.5 * (np.arange(_CELLS + 1).clip(1) / _TAIL_SCALE) ** 2)


def posterior_for_units(
    draws: Draws, law: Law, numbers: Ints, response: Response, seed: int
) -> Posterior:
    """Arrange draws for the loops. ``numbers`` says which draws of a chain they were."""
    narrow, wide, weight = law.errors(draws.flat).T
    chains = range(draws.shape[0])
    starts = np.array([child_seed(seed, "census", chain) for chain in chains], dtype=np.uint64)
    power = math.nan if response.kind == "identity" else response.power
    return Posterior(
        np.ascontiguousarray(draws.flat("beta").T),
        np.ascontiguousarray(draws.flat("v").T),
        np.sqrt(narrow),
        np.sqrt(wide),
        np.round(weight * 2**24).astype(np.int64),
        (starts[:, None] + numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)).ravel(),
        (power, response.offset, response.factor, response.shift),
        *_normal_tables(),
    )


@_per_unit
def _mixed(state: Any) -> Any:
    """Scramble 64 bits, with the constants of SplitMix64."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@_per_unit
def _add_errors(
    posterior: Posterior, position: int, start: int, out: Floats, scratch: Floats
) -> None:
    unit = _mixed(np.uint64(position) + np.uint64(1))
    keys, cuts = posterior.keys[start:], posterior.narrow_cut[start:]
    narrow, wide = posterior.narrow_sd[start:], posterior.wide_sd[start:]
    places, scales = scratch[0], scratch[1]
    # This loop vectorises, so it is kept apart from the look-ups, which do not.
    for s in range(out.size):
        bits = _mixed(unit + keys[s])  # 39 for the size, 1 for the sign, 24 for the component
        places[s] = (float(np.int64(bits >> np.uint64(25))) + 0.5) * (_CELLS / 2.0**39)
        is_wide = np.int64(bits & np.uint64(0xFFFFFF)) >= cuts[s]
        sign = np.int64((bits >> np.uint64(23)) & np.uint64(2)) - 1
        scales[s] = sign * (narrow[s] + is_wide * (wide[s] - narrow[s]))
    centre, tail = posterior.centre, posterior.tail
    for s in range(out.size):
        place = places[s]
        if place >= _TAIL_CELLS:
            cell = np.uint32(place)
            low, high = centre[cell], centre[cell + np.uint32(1)]
        else:
            place = math.sqrt(-2 * math.log(place / (2 * _CELLS))) * _TAIL_SCALE
            cell = np.uint32(place)
            low, high = tail[cell], tail[cell + np.uint32(1)]
        out[s] += scales[s] * (low + (place - cell) * (high - low))


@_per_unit
def _simulate_unit(
    posterior: Posterior, rows: Rows, row: int, start: int, out: Floats, scratch: Floats
) -> None:
    if not math.isnan(rows.observed[row]):
        out[:] = rows.observed[row]
        return
    v = posterior.v[rows.area[row], start:]
    for s in range(out.size):
        out[s] = v[s]
    for k in range(rows.x.shape[1]):
        x, beta = rows.x[row, k], posterior.beta[k, start:]
        if x != 0:
            for s in range(out.size):
                out[s] += x * beta[s]
    _add_errors(posterior, rows.position[row], start, out, scratch)
    power, offset, factor, shift = posterior.transform
    if power == 0:
        for s in range(out.size):
            out[s] = vector_exp(out[s]) - shift
    elif not math.isnan(power):
        for s in range(out.size):
            base = max((out[s] - offset) / factor, 0.0)
            out[s] = (base * base if power == 0.5 else base ** (1 / power)) - shift


@kernel()
def simulate(posterior: Posterior, rows: Rows, start: int, stop: int) -> Floats:
    """Give the units' values on the original scale, as (unit, draw)."""
    out, scratch = np.empty((rows.position.size, stop - start)), np.empty((2, stop - start))
    for row in range(rows.position.size):
        _simulate_unit(posterior, rows, row, start, out[row], scratch)
    return out


@_per_unit
def _add_block(
    posterior: Posterior,
    rows: Rows,
    kinds: Ints,
    lines: Floats,
    high: Floats,
    low: Floats,
    start: int,
    scratch: Floats,
) -> None:
    y = scratch[2, : posterior.keys.size - start]
    for row in range(rows.position.size):
        _simulate_unit(posterior, rows, row, start, y, scratch)
        group, weight = rows.group[row], rows.weight[row]
        for target in range(kinds.size):
            kind, line = kinds[target], lines[target]
            totals, residues = high[target, group, start:], low[target, group, start:]
            for s in range(y.size):
                if kind == 0:
                    term = weight * y[s]
                elif kind == 1:
                    term = weight if y[s] < line else 0.0
                else:
                    term = weight * (1 - y[s] / line) if y[s] < line else 0.0
                total = totals[s] + term
                added = total - totals[s]
                residues[s] += (totals[s] - (total - added)) + (term - added)
                totals[s] = total


@kernel()
def add_sums(
    posterior: Posterior, rows: Rows, kinds: Ints, lines: Floats, high: Floats, low: Floats
) -> None:
    """Add the rows to weighted sums of shape (target, group, draw).

    Each sum is kept as ``high + low``, twice a float's precision, so that its rounded value does
    not depend on the order in which chunks are added.
    """
    scratch = np.empty((3, _DRAW_BLOCK))
    for start in range(0, posterior.keys.size, _DRAW_BLOCK):
        _add_block(posterior, rows, kinds, lines, high, low, start, scratch)
