"""The census kernel: `plain_loop` compiled, for errors from one normal or two.

It takes one unit at a time through a block of draws, ``start:stop``. The innermost loops run over
the draws ``s`` of that block, and most of them vectorise.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import helper, kernel
from pymc_sae._runtime.kernels.matmul import TILE_DRAWS, TILE_ROWS, Stacked, evaluate_rows
from pymc_sae._runtime.kernels.vectormath import vector_exp, vector_log
from pymc_sae.estimation.prediction.census.exact_sums import two_sum
from pymc_sae.estimation.prediction.census.hashing import BINARY_PART, CONTINUOUS_PART
from pymc_sae.estimation.prediction.census.kernel_arrays import Posterior, Replayed
from pymc_sae.estimation.prediction.census.kernel_noise import (
    add_new_cluster_effects,
    add_unit_errors,
    apply_binary_part,
    inlined,
    key_of_unit,
)
from pymc_sae.estimation.prediction.census.posterior import CensusUnits
from pymc_sae.estimation.targets.measures import AVERAGES, EQUAL, EXCESS

# Compiled code knows a kind of indicator by its position in `AVERAGES`.
_KIND_MEAN = AVERAGES.index("mean")
_KIND_POVERTY_RATE = AVERAGES.index("poverty_rate")
_KIND_POVERTY_GAP = AVERAGES.index("poverty_gap")
_KIND_POVERTY_SEVERITY = AVERAGES.index("poverty_severity")
_KIND_EXCESS = AVERAGES.index(EXCESS)
_KIND_LOG = AVERAGES.index("log")
_KIND_Y_LOG_Y = AVERAGES.index("y_log_y")
_KIND_POWER = AVERAGES.index("power")
CODE_OF_KIND = {kind: code for code, kind in enumerate(AVERAGES) if kind != EQUAL}
CODE_OF_KIND["total"] = _KIND_MEAN

_DRAW_BLOCK = 256  # keeps a block of coefficients in the cache
_ROW_BLOCK = 4 * TILE_ROWS

# The linear predictors that are evaluated for a block of rows, as (predictor, row, draw).
_MEAN = 0
_LOG_SD = 1
_LOG_ODDS = 2
_TYPICAL = 3
_PREDICTORS_SHAPE = (4, _ROW_BLOCK, _DRAW_BLOCK + TILE_DRAWS)

# The rows of the scratch array. Drawing normal values takes the first two.
_ERRORS_ROW = 2  # a unit's errors, and later its rounded values
_VALUES_ROW = 0  # an indicator's values, once the unit is simulated
_SCRATCH_SHAPE = (3, _DRAW_BLOCK)

_TINY = 1e-300  # `vector_log` needs more, so a smaller base counts as 0

_two_sum = inlined(two_sum)


@inlined
def _undo_transform(posterior: Posterior, out: Floats) -> None:
    power, offset, factor, shift = posterior.transform
    if power == 0:
        for s in range(out.size):
            out[s] = vector_exp(out[s]) - shift
    elif power == 0.5:
        for s in range(out.size):
            base = max((out[s] - offset) / factor, 0.0)
            out[s] = base * base - shift
    elif power > 0:
        for s in range(out.size):
            base = (out[s] - offset) / factor
            out[s] = (vector_exp(vector_log(base) / power) if base > _TINY else 0.0) - shift
    elif power < 0:
        for s in range(out.size):
            base = max((out[s] - offset) / factor, 0.0)
            out[s] = base ** (1 / power) - shift


@inlined
def move_to_original_scale(posterior: Posterior, out: Floats, rounded: Floats) -> None:
    """Do as `rule.to_original_scale`, in place. ``rounded`` is scratch."""
    heaps_start, cell_density, heap_values = posterior.heaps
    if heap_values.size:  # the cells are on the model's scale, so they are looked up first
        for s in range(out.size):
            cell = (out[s] - heaps_start) * cell_density
            rounded[s] = heap_values[int(min(cell, heap_values.size - 1)) if cell > 0 else 0]
    _undo_transform(posterior, out)
    least, most = posterior.limits
    if least > -math.inf or most < math.inf:
        for s in range(out.size):
            out[s] = min(max(out[s], least), most)
    if heap_values.size:
        for s in range(out.size):
            out[s] = out[s] if math.isnan(rounded[s]) else rounded[s]


@inlined
def _has_coefficients(stacked: Stacked) -> bool:
    return stacked.dense.size + stacked.effects.size > 0


@helper(_nrt=False)
def _evaluate_predictors(
    posterior: Posterior, blocks: Replayed, first: int, start: int, stop: int, out: Floats
) -> None:
    """Write the linear predictors of the block of rows that begins at ``first``."""
    last = min(first + _ROW_BLOCK, blocks.new_cluster.size)
    has_spread = _has_coefficients(posterior.spread)
    for row in range(first, last):
        if blocks.spread.offset[row] != 0:  # known variances have no coefficients
            has_spread = True
    has_bands = posterior.knots.shape[1] > 1

    if _has_coefficients(posterior.mean):
        evaluate_rows(blocks.mean, first, last, posterior.mean, start, stop, out[_MEAN])
    if has_spread:
        evaluate_rows(blocks.spread, first, last, posterior.spread, start, stop, out[_LOG_SD])
    if _has_coefficients(posterior.log_odds):
        evaluate_rows(blocks.log_odds, first, last, posterior.log_odds, start, stop, out[_LOG_ODDS])
    if has_bands and _has_coefficients(posterior.typical):
        evaluate_rows(blocks.mean, first, last, posterior.typical, 0, 1, out[_TYPICAL])


@inlined
def _fill(out: Floats, value: float) -> None:
    for s in range(out.size):
        out[s] = value


@helper(_nrt=False)
def _simulate_unit(
    posterior: Posterior,
    units: CensusUnits,
    blocks: Replayed,
    row: int,
    start: int,
    stop: int,
    predictors: Floats,
    scratch: Floats,
) -> None:
    """Leave a unit's responses in the place of its mean. The rows must come in order, from 0."""
    row_in_block = row % _ROW_BLOCK
    if row_in_block == 0:
        _evaluate_predictors(posterior, blocks, row, start, stop, predictors)
    n_draws = stop - start
    y = predictors[_MEAN, row_in_block, :n_draws]
    if not math.isnan(units.observed[row]):
        _fill(y, units.observed[row])
        return

    key = key_of_unit(units.position[row])
    new_cluster = blocks.new_cluster[row]
    has_continuous_part = posterior.mean.block_starts.size > 0
    if has_continuous_part:
        add_new_cluster_effects(posterior, key, new_cluster, CONTINUOUS_PART, start, y, scratch)
        area = blocks.mean.codes[row, 0]
        typical = predictors[_TYPICAL, row_in_block, 0]
        errors = scratch[_ERRORS_ROW, :n_draws]
        if _has_coefficients(posterior.spread) or blocks.spread.offset[row] != 0:
            log_sd = predictors[_LOG_SD, row_in_block]
            _fill(errors, 0.0)
            add_unit_errors(posterior, area, typical, key, start, errors, scratch)
            for s in range(n_draws):
                y[s] += vector_exp(log_sd[s]) * errors[s]
        else:
            add_unit_errors(posterior, area, typical, key, start, y, scratch)
        move_to_original_scale(posterior, y, errors)
    else:
        _fill(y, posterior.levels[1])

    has_binary_part = posterior.log_odds.block_starts.size > 0
    if has_binary_part:
        log_odds = predictors[_LOG_ODDS, row_in_block, :n_draws]
        add_new_cluster_effects(posterior, key, new_cluster, BINARY_PART, start, log_odds, scratch)
        apply_binary_part(posterior, key, log_odds, start, y)


@kernel()
def simulate(
    posterior: Posterior, units: CensusUnits, blocks: Replayed, start: int, stop: int
) -> Floats:
    """Return the units' values on the original scale, as (unit, draw)."""
    out = np.empty((units.position.size, stop - start))
    scratch = np.empty(_SCRATCH_SHAPE)
    predictors = np.empty(_PREDICTORS_SHAPE)
    for first in range(start, stop, _DRAW_BLOCK):
        last = min(first + _DRAW_BLOCK, stop)
        for row in range(units.position.size):
            _simulate_unit(posterior, units, blocks, row, first, last, predictors, scratch)
            for s in range(last - first):
                out[row, first - start + s] = predictors[_MEAN, row % _ROW_BLOCK, s]
    return out


@inlined
def _poverty_gap(y: float, line: float) -> float:
    return 1 - y / line if y < line else 0.0


@inlined
def _log_or_nan(y: float) -> float:
    return math.log(y) if y >= 0 else math.nan


@inlined
def write_unit_values(
    kind: int, argument: float, line_factors: Floats, y: Floats, out: Floats
) -> None:
    """Write what `measures.unit_values` gives. A line is the argument times the draw's factor."""
    if kind == _KIND_MEAN:
        for s in range(y.size):
            out[s] = y[s]
    elif kind == _KIND_POVERTY_RATE:
        for s in range(y.size):
            out[s] = 1.0 if y[s] < argument * line_factors[s] else 0.0
    elif kind == _KIND_POVERTY_GAP:
        for s in range(y.size):
            out[s] = _poverty_gap(y[s], argument * line_factors[s])
    elif kind == _KIND_POVERTY_SEVERITY:
        for s in range(y.size):
            gap = _poverty_gap(y[s], argument * line_factors[s])
            out[s] = gap * gap
    elif kind == _KIND_EXCESS:
        for s in range(y.size):
            out[s] = y[s] - argument if y[s] > argument else 0.0
    elif kind == _KIND_LOG:
        for s in range(y.size):
            out[s] = _log_or_nan(y[s])
    elif kind == _KIND_Y_LOG_Y:
        for s in range(y.size):
            out[s] = 0.0 if y[s] == 0 else y[s] * _log_or_nan(y[s])
    elif kind == _KIND_POWER:
        for s in range(y.size):
            out[s] = math.exp(argument * _log_or_nan(y[s]))


@inlined
def _add_block_of_draws(
    posterior: Posterior,
    units: CensusUnits,
    blocks: Replayed,
    kinds: Ints,
    line_factors: Floats,
    high: Floats,
    low: Floats,
    start: int,
    predictors: Floats,
    scratch: Floats,
) -> None:
    stop = min(start + _DRAW_BLOCK, posterior.keys.size)
    values = scratch[_VALUES_ROW]
    for row in range(units.position.size):
        _simulate_unit(posterior, units, blocks, row, start, stop, predictors, scratch)
        y = predictors[_MEAN, row % _ROW_BLOCK, : stop - start]
        group = units.group[row]
        weight = units.weight[row]
        for target in range(kinds.size):
            argument = units.argument[row, target]
            write_unit_values(kinds[target], argument, line_factors[target, start:], y, values)
            totals = high[target, group, start:]
            rounding_errors = low[target, group, start:]
            for s in range(y.size):
                total, error = _two_sum(totals[s], weight * values[s])
                rounding_errors[s] += error
                totals[s] = total


@kernel()
def add_sums(
    posterior: Posterior,
    units: CensusUnits,
    blocks: Replayed,
    kinds: Ints,
    line_factors: Floats,
    high: Floats,
    low: Floats,
) -> None:
    """Add the units to weighted sums, as `Simulator.add_sums` describes."""
    scratch = np.empty(_SCRATCH_SHAPE)
    predictors = np.empty(_PREDICTORS_SHAPE)
    for start in range(0, posterior.keys.size, _DRAW_BLOCK):
        _add_block_of_draws(
            posterior, units, blocks, kinds, line_factors, high, low, start, predictors, scratch
        )
