"""A speed-up of a mixture's `outlier_measures`, averaged over draws."""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, slices
from pymc_sae._runtime.compile.jit import VECTORISE, helper, kernel
from pymc_sae._runtime.kernels.matmul import TILE_ROWS, BlockDesign, Stacked, evaluate_rows
from pymc_sae._runtime.kernels.vectormath import vector_exp
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.sampling.contract import Draws
from pymc_sae.structure.families.two_normals_kernel import terms_given_excess, two_normal_terms
from pymc_sae.structure.model import PartSample

_DRAW_BLOCK = 256  # keeps a block of coefficients in the cache
_TASK_ROWS = 2048  # that a thread takes at a time

_inner = helper(fastmath=VECTORISE, _nrt=False)


class _Predictor(NamedTuple):
    """The mean or the log SD."""

    design: BlockDesign
    draws: Stacked
    tile: Floats  # room for its values in a tile of rows and a block of draws


class _Mixtures(NamedTuple):
    """Each draw's errors."""

    log_odds_at_zero: Floats  # of the narrow component
    precision_gap: Floats  # its precision less the wide one's, which is all that the chances need
    second_sign: Floats  # 1 if component 2 is the wide one, and otherwise -1


@_inner
def _square_known_spread(fitted: Floats, y: float, rounding_variance: float, log_sd: float) -> None:
    """Replace each fitted value by the square of the error over its scale factor."""
    precision = vector_exp(-2 * log_sd)
    for s in range(fitted.size):
        fitted[s] = ((y - fitted[s]) ** 2 + rounding_variance) * precision


@_inner
def _square_drawn_spread(
    fitted: Floats, y: float, rounding_variance: float, log_sd: Floats
) -> None:
    """Do the same with a log SD for each draw, which is overwritten."""
    precision = log_sd
    for s in range(fitted.size):  # exponentials are fastest with nothing else in their loop
        precision[s] = vector_exp(-2 * log_sd[s])
    for s in range(fitted.size):
        fitted[s] = ((y - fitted[s]) ** 2 + rounding_variance) * precision[s]


@_inner
def _sum_chances(
    squares: Floats, mixtures: _Mixtures, start: int, excess: Floats
) -> tuple[float, float]:
    """Sum one unit's P(component 2) and P(wider component), over the draws from ``start``."""
    log_odds_at_zero = mixtures.log_odds_at_zero[start:]
    precision_gap = mixtures.precision_gap[start:]
    second_sign = mixtures.second_sign[start:]
    for s in range(squares.size):
        excess[s] = two_normal_terms(squares[s], log_odds_at_zero[s], precision_gap[s], 0.0).excess
    of_second = of_wide = 0.0
    for s in range(squares.size):
        terms = terms_given_excess(
            excess[s], squares[s], log_odds_at_zero[s], precision_gap[s], 0.0
        )
        of_second += terms.wide_chance if second_sign[s] > 0 else terms.narrow_chance
        of_wide += terms.wide_chance
    return of_second, of_wide


@_inner
def _add_draws(
    y: Floats,
    rounding_variance: Floats,
    mean: _Predictor,
    spread: _Predictor,
    mixtures: _Mixtures,
    start: int,
    excess: Floats,
    totals: Floats,
) -> None:
    """Add each unit's two probabilities, in the block of draws from ``start``, to its totals."""
    stop = min(start + _DRAW_BLOCK, mixtures.log_odds_at_zero.size)
    is_spread_drawn = spread.draws.dense.size + spread.draws.effects.size > 0
    for first in range(0, y.size, TILE_ROWS):
        last = min(first + TILE_ROWS, y.size)
        evaluate_rows(mean.design, first, last, mean.draws, start, stop, mean.tile)
        if is_spread_drawn:
            evaluate_rows(spread.design, first, last, spread.draws, start, stop, spread.tile)
        for j in range(first, last):
            squares = mean.tile[j - first, : stop - start]
            if is_spread_drawn:
                _square_drawn_spread(squares, y[j], rounding_variance[j], spread.tile[j - first])
            else:
                _square_known_spread(squares, y[j], rounding_variance[j], spread.design.offset[j])
            of_second, of_wide = _sum_chances(squares, mixtures, start, excess)
            totals[j, 0] += of_second
            totals[j, 1] += of_wide


@kernel(fastmath=VECTORISE)
def _sum_memberships(
    y: Floats, rounding_variance: Floats, mean: _Predictor, spread: _Predictor, mixtures: _Mixtures
) -> Floats:
    """Sum each unit's P(component 2) and P(wider component) over the draws."""
    totals = np.zeros((y.size, 2))
    excess = np.empty(_DRAW_BLOCK)
    for start in range(0, mixtures.log_odds_at_zero.size, _DRAW_BLOCK):
        _add_draws(y, rounding_variance, mean, spread, mixtures, start, excess, totals)
    return totals


def _mixtures(first: Floats, second: Floats, first_weight: Floats) -> _Mixtures:
    with np.errstate(divide="ignore"):
        first_log_odds = np.log(first_weight / (1 - first_weight)) + 0.5 * np.log(second / first)
    is_second_wide = first <= second
    return _Mixtures(
        log_odds_at_zero=np.where(is_second_wide, first_log_odds, -first_log_odds),
        precision_gap=np.abs(1 / first - 1 / second),
        second_sign=np.where(is_second_wide, 1.0, -1.0),
    )


def memberships(sample: PartSample, draws: Draws) -> Floats:
    """Return each unit's (p_secondary, p_wide), with nothing of size draws x rows in memory."""
    mixtures = _mixtures(*map(draws.flat, sample.part.family.parameters))
    mean_draws = sample.part.mean.stacked(draws.flat)
    spread_draws = sample.part.spread.stacked(draws.flat)

    def of_rows(rows: slice) -> Floats:
        units = sample.take(rows)
        mean = _Predictor(units.mean, mean_draws, np.empty((TILE_ROWS, _DRAW_BLOCK)))
        spread = _Predictor(units.spread, spread_draws, np.empty((TILE_ROWS, _DRAW_BLOCK)))
        totals = _sum_memberships(units.y, units.rounding_variance, mean, spread, mixtures)
        return totals / len(mixtures.log_odds_at_zero)

    return np.concatenate(list(map_on_threads(of_rows, slices(len(sample.y), _TASK_ROWS))))
