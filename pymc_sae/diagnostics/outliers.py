"""Residuals, and each unit's probability of belonging to each component."""

import math
from collections.abc import Iterator

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, blocks
from pymc_sae._runtime.jit import VECTORISE, kernel
from pymc_sae._runtime.vectormath import vector_exp
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.sampling.run import Run


@kernel(fastmath=VECTORISE)
def _mean_memberships(
    y: Floats, x: Floats, area: np.ndarray, beta: Floats, v: Floats, offset: Floats, slope: Floats
) -> Floats:
    """Average P(component 2) and P(wider component) over draws, which are the last axis."""
    n_draws = offset.size
    out, r = np.zeros((y.size, 2)), np.empty(512)
    for start in range(0, n_draws, r.size):
        count = min(r.size, n_draws - start)
        offsets, slopes = offset[start:], slope[start:]
        for j in range(y.size):
            effects = v[area[j], start:]
            for s in range(count):
                r[s] = y[j] - effects[s]
            for k in range(x.shape[1]):
                value, coefficients = x[j, k], beta[k, start:]
                for s in range(count):
                    r[s] -= value * coefficients[s]
            second = wide = 0.0
            for s in range(count):
                p = 1 / (1 + vector_exp(offsets[s] - slopes[s] * r[s] * r[s]))
                second += p
                wide += p if math.copysign(1.0, slopes[s]) > 0 else 1 - p
            out[j, 0] += second / n_draws
            out[j, 1] += wide / n_draws
    return out


def memberships(run: Run) -> Floats:
    """Give each unit's (p_secondary, p_wide), with nothing of size draws x rows in memory."""
    units, draws = run.data.units, run.draws
    first, second, p = map(draws.flat, run.law.parameters)
    with np.errstate(divide="ignore"):
        offset = np.log(p / (1 - p)) + 0.5 * np.log(second / first)
    slope = 0.5 * (1 / first - 1 / second)
    beta, v = (np.ascontiguousarray(draws.flat(name).T) for name in ("beta", "v"))

    def of_block(rows: slice) -> Floats:
        return _mean_memberships(
            units.y[rows], units.x[rows], units.area[rows], beta, v, offset, slope
        )

    return np.concatenate(list(map_on_threads(of_block, blocks(len(units.y), 2048))))


def error_draws(run: Run, count: int) -> Iterator[tuple[Floats, Floats, Floats]]:
    """Yield draws of the unit errors, each with its fitted values and its error law."""
    units, draws = run.data.units, run.draws.take(run.draws.spaced(count))
    for beta, v, law in zip(
        draws.flat("beta"), draws.flat("v"), run.law.errors(draws.flat), strict=True
    ):
        fitted = units.x @ beta + v[units.area]
        yield units.y - fitted, fitted, law


def _fitted_values(run: Run) -> Floats:
    """Give each unit's posterior mean of x'beta + v."""
    units, draws = run.data.units, run.draws
    return units.x @ draws.flat("beta").mean(axis=0) + draws.flat("v").mean(axis=0)[units.area]


def outlier_table(run: Run) -> pd.DataFrame:
    """Make the table that `Fit.outliers` returns."""
    units, labels, theta = run.data.units, run.data.areas.labels, run.draws.flat("theta")
    columns = {
        "residual": units.y - _fitted_values(run),
        "theta_residual": (units.y - theta.mean(axis=0)[units.area])
        / theta.std(axis=0)[units.area],
    }
    if run.law.is_mixture:
        columns["p_secondary"], columns["p_wide"] = memberships(run).T
    table = pd.DataFrame(columns, index=units.index.copy())
    table.insert(0, labels.name, labels[units.area], allow_duplicates=True)
    return table
