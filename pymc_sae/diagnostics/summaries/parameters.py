"""The table of parameters."""

from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.convergence import PROPER_PRIOR_MOMENT_LIMIT
from pymc_sae.sampling.convergence import measures_table, quantities
from pymc_sae.sampling.run import Run


def _moment_limit(run: Run, name: str) -> Floats | float:
    """Give the order below which a parameter's posterior moments exist."""
    between, within = run.variance_moment_limits()
    information = run.structure.main.information
    if name == "sigma2_v":
        return between
    if name == "beta" and information:
        return np.where(information.depends_on_areas, 2 * between, 2 * within)
    if any(name == block.variance for block in run.structure.blocks):
        return PROPER_PRIOR_MOMENT_LIMIT
    if name in _spatial_shares(run):
        return np.inf
    return run.family.moment_limit(name, within, run.data.information.n)


def _parameter_rows(run: Run, name: str, ci_prob: float) -> pd.DataFrame:
    """Summarise one variable's draws. A mean or SD that the posterior lacks is left out."""
    labels, values = quantities(run, name)
    draws = values.reshape(len(values), -1).astype(float)
    tail = (1 - ci_prob) / 2
    median, lower, upper = np.quantile(draws, [0.5, tail, 1 - tail], axis=1)
    moment_limit = _moment_limit(run, name)
    columns = {
        "median": median,
        "lower": lower,
        "upper": upper,
        "mean": np.where(moment_limit > 1, draws.mean(axis=1), np.nan),
        "sd": np.where(moment_limit > 2, draws.std(axis=1, ddof=1), np.nan),
    }
    return pd.DataFrame(columns, pd.Index(labels, name="parameter"))


def _spatial_shares(run: Run) -> dict[str, Floats]:
    """Give the draws of BYM2's phi: the spatial share of the areas' lasting variance."""
    shares = {}
    for part in run.structure.parts:
        if part.spatial_share is not None:
            name, *blocks = part.spatial_share
            spatial, independent = (run.draws.variables[block.variance] for block in blocks)
            shares[name] = spatial / (spatial + independent)
    return shares


def parameter_table(run: Run, ci_prob: float) -> pd.DataFrame:
    """Make the table that `Fit.summary` returns."""
    added = [name for name in run.draws.variables if name in run.spec.additions]
    # Coefficients that share a variance are many, and are shown by plots.term_effects.
    unpooled = [block.name for block in run.structure.blocks if not block.learned]
    shares = _spatial_shares(run)
    run = replace(run, draws=replace(run.draws, variables=run.draws.variables | shares))
    names = [*unpooled, *run.spec.scalars, *shares, *added]
    table = pd.concat([_parameter_rows(run, name, ci_prob) for name in names])
    measures = measures_table(run, names)
    table[list(measures)] = measures.reindex(table.index)
    table.attrs["ci_prob"] = ci_prob
    return table
