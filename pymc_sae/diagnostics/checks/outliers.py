"""Residuals, and each unit's probability of belonging to each component."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, blocks
from pymc_sae._runtime.compile.jit import VECTORISE, kernel
from pymc_sae._runtime.kernels.matmul import TILE_ROWS, Design, Stacked, evaluate_rows
from pymc_sae._runtime.kernels.vectormath import vector_exp
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.errors import DataError
from pymc_sae.sampling.contract import Draws
from pymc_sae.sampling.run import Run
from pymc_sae.structure.model import PartSample

_DRAW_BLOCK = 256


@kernel(fastmath=VECTORISE)
def _mean_memberships(
    y: Floats,
    blur: Floats,
    designs: tuple[Design, Design],
    stacked: tuple[Stacked, Stacked],
    offset: Floats,
    slope: Floats,
) -> Floats:
    """Average P(component 2) and P(wider component) over draws, which are the last axis."""
    n_draws, varies = offset.size, stacked[1].dense.size + stacked[1].effects.size > 0
    out, work = np.zeros((y.size, 2)), np.empty((2, TILE_ROWS, _DRAW_BLOCK))
    for start in range(0, n_draws, _DRAW_BLOCK):
        stop = min(start + _DRAW_BLOCK, n_draws)
        offsets, slopes, count = offset[start:], slope[start:], stop - start
        for j in range(y.size):
            for k in range(1 + varies if j % TILE_ROWS == 0 else 0):
                last = min(j + TILE_ROWS, y.size)
                evaluate_rows(designs[k], j, last, stacked[k], start, stop, work[k])
            squares, log_sd = work[0, j % TILE_ROWS], work[1, j % TILE_ROWS]
            value, rounding, known = y[j], blur[j], vector_exp(-2 * designs[1].offset[j])
            for s in range(count):
                squares[s] = ((value - squares[s]) ** 2 + rounding) * (1.0 if varies else known)
            for s in range(count if varies else 0):
                squares[s] *= vector_exp(-2 * log_sd[s])
            second = wide = 0.0
            for s in range(count):
                p = 1 / (1 + vector_exp(offsets[s] - slopes[s] * squares[s]))
                second += p
                wide += p if math.copysign(1.0, slopes[s]) > 0 else 1 - p
            out[j, 0] += second / n_draws
            out[j, 1] += wide / n_draws
    return out


def memberships(sample: PartSample, draws: Draws) -> Floats:
    """Give each unit's (p_secondary, p_wide), with nothing of size draws x rows in memory."""
    first, second, p = map(draws.flat, sample.part.law.parameters)
    with np.errstate(divide="ignore"):
        offset = np.log(p / (1 - p)) + 0.5 * np.log(second / first)
    slope = 0.5 * (1 / first - 1 / second)
    stacked = sample.part.mean.stacked(draws.flat), sample.part.spread.stacked(draws.flat)

    def of_block(rows: slice) -> Floats:
        own = sample.take(rows)
        return _mean_memberships(own.y, own.blur, (own.mean, own.spread), stacked, offset, slope)

    return np.concatenate(list(map_on_threads(of_block, blocks(len(sample.y), 2048))))


def require_errors(run: Run, purpose: str) -> None:
    """Refuse what a model of a response of 0 or 1 lacks."""
    if run.structure.amount is None:
        raise DataError(
            f"{purpose} needs unit errors, which a binary response, as of only 0 and 1, lacks."
        )


def error_draws(run: Run, count: int) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield draws of the errors in units of their own spread, with fitted values and the law."""
    for one in run.draws.take(run.draws.spaced(count)).each():
        units = run.samples[0].units(one)
        fitted = run.law.expected(units.fitted)
        yield units._replace(fitted=fitted).errors[0], units.fitted[0], run.law.errors(one)[0]


def outlier_table(run: Run) -> pd.DataFrame:
    """Make the table that `Fit.outliers` returns."""
    units, labels, sample = run.data.units, run.data.areas.labels, run.samples[0]
    (centre, width), area = run.draws.theta_moments(run.law.expected), units.area[sample.rows]
    typical = sample.units(run.draws.mean_of)
    fitted = run.law.expected(typical.fitted[0])
    columns = {
        "residual": sample.y - fitted,
        "theta_residual": (sample.y - centre[area]) / width[area],
    }
    if run.law.is_mixture:
        columns["p_secondary"], columns["p_wide"] = memberships(sample, run.draws).T
    columns["value"] = units.raw[sample.rows]
    if run.law.variances:  # the first component holds the ordinary units
        sd = np.exp(typical.log_sd[0]) * np.sqrt(np.median(run.draws.flat(run.law.variances[0])))
        columns["expected"] = run.data.response.inverse(fitted)
    else:
        low, high = run.structure.levels
        sd, columns["expected"] = np.sqrt(fitted * (1 - fitted)), low + (high - low) * fitted
    columns["standardised"] = columns["residual"] / sd
    # A zero that a part of its own describes has no error.
    table = (
        pd.DataFrame(columns, sample.rows).reindex(range(len(units.y))).set_axis(units.index.copy())
    )
    table["value"] = units.raw
    if units.key is not None:
        table.insert(table.shape[1], units.key.name, units.key, allow_duplicates=True)
    table.insert(0, labels.name, labels[units.area], allow_duplicates=True)
    return table
