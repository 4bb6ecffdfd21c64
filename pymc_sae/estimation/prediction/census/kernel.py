"""Simulating census units from the posterior.

A unit's error in a draw is a hash of the seed, its row and the draw's number. It is therefore the
same whichever chunk or worker holds the row, and whichever targets are asked for.
"""

import math
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import helper, kernel
from pymc_sae._runtime.kernels.matmul import TILE_DRAWS, TILE_ROWS, evaluate_rows
from pymc_sae._runtime.kernels.vectormath import vector_exp, vector_log, whole_as_float
from pymc_sae.estimation.prediction.census.posterior import (
    NORMAL_CELLS,
    TAIL_SCALE,
    CensusUnits,
    Posterior,
    Replayed,
)
from pymc_sae.estimation.prediction.sample_errors.quantile_tables import CELLS
from pymc_sae.estimation.targets.measures import AVERAGES

SUMMED = {"total": 0} | {kind: number for number, kind in enumerate(AVERAGES)}

_TAIL_CELLS = 64  # the normal table's outermost, where it bends too fast to interpolate
_DRAW_BLOCK = 256  # keeps a block of coefficients in the cache
_ROW_BLOCK = 4 * TILE_ROWS
_MEAN, _SPREAD, _PRESENCE, _TYPICAL = range(4)  # the sums that are evaluated for a block of rows

# These allocate nothing. Counting references would have threads contend at every slice.
_per_unit = helper(forceinline=True, _nrt=False)


# A unit's other random numbers come from its own key, changed by one of these.
_CLUSTER, _ABOVE_ZERO = np.uint64(0xD1B54A32D192ED03), np.uint64(0x8CB92BA72F3D8DD7)


@_per_unit
def _mixed(state: Any) -> Any:
    """Scramble 64 bits, with the constants of SplitMix64."""
    state = (state ^ (state >> np.uint64(30))) * np.uint64(0xBF58476D1CE4E5B9)
    state = (state ^ (state >> np.uint64(27))) * np.uint64(0x94D049BB133111EB)
    return state ^ (state >> np.uint64(31))


@helper(_nrt=False)
def _add_normals(
    posterior: Posterior,
    unit: Any,
    narrow: Floats,
    wide: Floats,
    start: int,
    out: Floats,
    scratch: Floats,
) -> None:
    """Add normal values that have the narrow SD or, with the law's chance, the wide one."""
    keys, cuts = posterior.keys[start:], posterior.narrow_cut[start:]
    narrow, wide, places, scales = narrow[start:], wide[start:], scratch[0], scratch[1]
    # This loop vectorises, so it is kept apart from the look-ups, which do not.
    for s in range(out.size):
        bits = _mixed(unit + keys[s])  # 39 for the size, 1 for the sign, 24 for the component
        places[s] = (whole_as_float(bits >> np.uint64(25)) + 0.5) * (NORMAL_CELLS / 2.0**39)
        is_wide = np.int64(bits & np.uint64(0xFFFFFF)) >= cuts[s]
        scale = narrow[s] + (1.0 if is_wide else 0.0) * (wide[s] - narrow[s])
        scales[s] = scale if bits & np.uint64(1 << 24) else -scale
    centre, tail = posterior.centre, posterior.tail
    for s in range(out.size):
        place = places[s]
        if place >= _TAIL_CELLS:
            cell = np.uint32(place)
            low, high = centre[cell], centre[cell + np.uint32(1)]
        else:
            place = math.sqrt(-2 * math.log(place / (2 * NORMAL_CELLS))) * TAIL_SCALE
            cell = np.uint32(place)
            low, high = tail[cell], tail[cell + np.uint32(1)]
        out[s] += scales[s] * (low + (place - cell) * (high - low))


@_per_unit
def _place_among_bands(posterior: Posterior, typical: float) -> float:
    values, places = posterior.knots[0], posterior.knots[1]
    if values.size == 1:
        return 0.0
    fitted, k = min(max(typical, values[0]), values[-1]), 1
    while values[k] < fitted:
        k += 1
    return places[k] - (values[k] - fitted) / (values[k] - values[k - 1]) * places[1]


@helper(_nrt=False)
def _add_errors(
    posterior: Posterior,
    area: int,
    typical: float,
    unit: Any,
    start: int,
    out: Floats,
    scratch: Floats,
) -> None:
    if not posterior.sample_errors.size:
        _add_normals(posterior, unit, posterior.narrow_sd, posterior.wide_sd, start, out, scratch)
        return
    keys = posterior.keys[start:]
    table = posterior.sample_errors[start:]
    slots = posterior.slot_of_cell
    shifts = posterior.area_shift[min(area, len(posterior.area_shift) - 1), start:]
    place = np.uint64(max(_place_among_bands(posterior, typical), 0.0) * 2**20)
    for s in range(out.size):
        bits = _mixed(unit + keys[s])
        band = (place + (bits >> np.uint64(44))) >> np.uint64(20)
        out[s] += shifts[s] + table[s, band, slots[bits % np.uint64(CELLS)]]


@_per_unit
def _add_new_cluster(
    posterior: Posterior,
    unit: Any,
    cluster: int,
    part: int,
    start: int,
    out: Floats,
    scratch: Floats,
) -> None:
    if cluster:
        own = unit if cluster < 0 else _mixed(~np.uint64(cluster))
        key, sd = _mixed(own + _CLUSTER + np.uint64(part)), posterior.cluster_sd[part]
        _add_normals(posterior, key, sd, sd, start, out, scratch)


@_per_unit
def _to_original_scale(posterior: Posterior, out: Floats, rounded: Floats) -> None:
    first, density, heaps = posterior.heaps
    for s in range(out.size if heaps.size else 0):
        cell = (out[s] - first) * density
        rounded[s] = heaps[int(min(cell, heaps.size - 1)) if cell > 0 else 0]
    power, offset, factor, shift = posterior.transform
    if power == 0:
        for s in range(out.size):
            out[s] = vector_exp(out[s]) - shift
    elif power > 0 and power != 0.5:
        for s in range(out.size):
            base = (out[s] - offset) / factor
            out[s] = (vector_exp(vector_log(base) / power) if base > 1e-300 else 0.0) - shift
    elif not math.isnan(power):
        for s in range(out.size):
            base = max((out[s] - offset) / factor, 0.0)
            out[s] = (base * base if power == 0.5 else base ** (1 / power)) - shift
    least, most = posterior.limits
    if least > -math.inf or most < math.inf:
        for s in range(out.size):
            out[s] = min(max(out[s], least), most)
    for s in range(out.size if heaps.size else 0):
        out[s] = out[s] if math.isnan(rounded[s]) else rounded[s]


@helper(_nrt=False)
def _evaluate_block(
    posterior: Posterior, blocks: Replayed, first: int, start: int, stop: int, sums: Floats
) -> None:
    """Write the sums of a block of rows, as (sum, row, draw)."""
    last = min(first + _ROW_BLOCK, blocks.new_cluster.size)
    designs = (blocks.mean, blocks.spread, blocks.presence, blocks.mean)
    stacked = posterior.mean, posterior.spread, posterior.presence, posterior.typical
    for k in range(4):
        is_used = stacked[k].dense.size + stacked[k].effects.size > 0
        if k == _SPREAD:  # known variances have no coefficients
            for row in range(first, last):
                is_used = is_used or blocks.spread.offset[row] != 0
        if is_used and (k != _TYPICAL or posterior.knots.shape[1] > 1):
            own = (0, 1) if k == _TYPICAL else (start, stop)
            evaluate_rows(designs[k], first, last, stacked[k], own[0], own[1], sums[k])


@helper(_nrt=False)
def _simulate_unit(
    posterior: Posterior,
    rows: CensusUnits,
    blocks: Replayed,
    row: int,
    start: int,
    stop: int,
    sums: Floats,
    scratch: Floats,
) -> None:
    """Leave a unit's values in the place of its mean. The rows must come in order, from 0."""
    at, count, has_amount = row % _ROW_BLOCK, stop - start, posterior.mean.firsts.size > 0
    if at == 0:
        _evaluate_block(posterior, blocks, row, start, stop, sums)
    out = sums[_MEAN, at, :count]
    if not math.isnan(rows.observed[row]) or not has_amount:
        value = posterior.levels[1] if math.isnan(rows.observed[row]) else rows.observed[row]
        for s in range(out.size):
            out[s] = value
        if not math.isnan(rows.observed[row]):
            return
    unit, cluster = _mixed(np.uint64(rows.position[row]) + np.uint64(1)), blocks.new_cluster[row]
    if has_amount:
        _add_new_cluster(posterior, unit, cluster, 0, start, out, scratch)
        area, typical = blocks.mean.codes[row, 0], sums[_TYPICAL, at, 0]
        spread, errors, log_sd = posterior.spread, scratch[2, :count], sums[_SPREAD, at]
        if spread.dense.size or spread.effects.size or blocks.spread.offset[row]:
            for s in range(count):
                errors[s] = 0.0
            _add_errors(posterior, area, typical, unit, start, errors, scratch)
            for s in range(count):
                out[s] += vector_exp(log_sd[s]) * errors[s]
        else:
            _add_errors(posterior, area, typical, unit, start, out, scratch)
        _to_original_scale(posterior, out, errors)
    if posterior.presence.firsts.size:
        other = sums[_PRESENCE, at, :count]
        _add_new_cluster(posterior, unit, cluster, 1, start, other, scratch)
        key = _mixed(unit + _ABOVE_ZERO)
        keys = posterior.keys[start:]
        shifts = posterior.odds_shift[start:]
        for s in range(out.size):
            uniform = float(np.int64(_mixed(key + keys[s]) >> np.uint64(11))) / 2.0**53
            is_above = uniform * (1 + vector_exp(-other[s] - shifts[s])) < 1
            out[s] = out[s] if is_above else posterior.levels[0]


@kernel()
def simulate(
    posterior: Posterior, rows: CensusUnits, blocks: Replayed, start: int, stop: int
) -> Floats:
    """Give the units' values on the original scale, as (unit, draw)."""
    out, scratch = np.empty((rows.position.size, stop - start)), np.empty((3, _DRAW_BLOCK))
    sums = np.empty((4, _ROW_BLOCK, _DRAW_BLOCK + TILE_DRAWS))
    for first in range(start, stop, _DRAW_BLOCK):
        last = min(first + _DRAW_BLOCK, stop)
        for row in range(rows.position.size):
            _simulate_unit(posterior, rows, blocks, row, first, last, sums, scratch)
            for s in range(last - first):
                out[row, first - start + s] = sums[_MEAN, row % _ROW_BLOCK, s]
    return out


@_per_unit
def _unit_values(kind: int, argument: float, factors: Floats, y: Floats, out: Floats) -> None:
    """Write what `measures.unit_values` gives. A line is the argument times the draw's factor."""
    if kind == 0:
        for s in range(y.size):
            out[s] = y[s]
    elif kind == 1:
        for s in range(y.size):
            out[s] = 1.0 if y[s] < argument * factors[s] else 0.0
    elif kind <= 3:
        for s in range(y.size):
            line = argument * factors[s]
            gap = 1 - y[s] / line if y[s] < line else 0.0
            out[s] = gap if kind == 2 else gap * gap
    elif kind == 4:
        for s in range(y.size):
            out[s] = y[s] - argument if y[s] > argument else 0.0
    else:
        for s in range(y.size):
            log = math.log(y[s]) if y[s] >= 0 else math.nan
            out[s] = log if kind == 5 else math.exp(argument * log) if kind == 7 else y[s] * log
            out[s] = 0.0 if kind == 6 and y[s] == 0 else out[s]


@_per_unit
def _add_block(
    posterior: Posterior,
    rows: CensusUnits,
    blocks: Replayed,
    kinds: Ints,
    factors: Floats,
    high: Floats,
    low: Floats,
    are_counted: bool,
    start: int,
    sums: Floats,
    scratch: Floats,
) -> None:
    stop, values = min(start + _DRAW_BLOCK, posterior.keys.size), scratch[0]
    for row in range(rows.position.size):
        _simulate_unit(posterior, rows, blocks, row, start, stop, sums, scratch)
        y = sums[_MEAN, row % _ROW_BLOCK, : stop - start]
        group, weight = rows.group[row], rows.weight[row]
        for target in range(kinds.size):
            argument, own = rows.argument[row, target], factors[target, start:]
            totals, residues = high[target, group, start:], low[target, group, start:]
            if are_counted and kinds[target] == 1:
                for s in range(y.size):
                    totals[s] += 1.0 if y[s] < argument * own[s] else 0.0
                continue
            _unit_values(kinds[target], argument, own, y, values)
            for s in range(y.size):
                term = weight * values[s]
                total = totals[s] + term
                added = total - totals[s]
                residues[s] += (totals[s] - (total - added)) + (term - added)
                totals[s] = total


@kernel()
def add_sums(
    posterior: Posterior,
    rows: CensusUnits,
    blocks: Replayed,
    kinds: Ints,
    factors: Floats,
    high: Floats,
    low: Floats,
    are_counted: bool,
) -> None:
    """Add the rows to weighted sums of shape (target, group, draw).

    Each sum is kept as ``high + low``, twice a float's precision, so that its rounded value does
    not depend on the order in which chunks are added. If every weight is 1 the units
    ``are_counted``, and a rate's sums are exact without that.
    """
    scratch, sums = np.empty((3, _DRAW_BLOCK)), np.empty((4, _ROW_BLOCK, _DRAW_BLOCK + TILE_DRAWS))
    for start in range(0, posterior.keys.size, _DRAW_BLOCK):
        _add_block(
            posterior, rows, blocks, kinds, factors, high, low, are_counted, start, sums, scratch
        )
