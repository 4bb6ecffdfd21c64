"""The table of parameters."""

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats
from pymc_sae.sampling.convergence import measures_table, quantities
from pymc_sae.sampling.run import Run


def _moment_limit(run: Run, name: str) -> Floats | float:
    """Give the order below which a parameter's posterior moments exist."""
    between, within = run.variance_moment_limits()
    counts = run.structure.main.information
    if name == "sigma2_v":
        return between
    if name == "beta" and counts:
        return np.where(counts.depends_on_areas, 2 * between, 2 * within)
    for block in run.structure.blocks:
        if name == block.variance:  # a half-t(4) SD's orders, and more from what the data fix
            return 2.5
    return run.law.moment_limit(name, within, run.data.information.n)


def parameter_table(run: Run, ci_prob: float) -> pd.DataFrame:
    """Make the table that `Fit.summary` returns."""
    tail, parts = (1 - ci_prob) / 2, []
    added = [name for name in run.draws.variables if name in run.spec.additions]
    # Coefficients that share a variance are many, and are shown by plots.term_effects.
    unpooled = (block.name for block in run.structure.blocks if not block.learned)
    names = [*unpooled, *run.spec.scalars, *added]
    for name in names:
        labels, values = quantities(run, name)
        flat, limit = values.reshape(len(values), -1).astype(float), _moment_limit(run, name)
        median, lower, upper = np.quantile(flat, [0.5, tail, 1 - tail], axis=1)
        columns = {"median": median, "lower": lower, "upper": upper}
        columns["mean"] = np.where(limit > 1, flat.mean(axis=1), np.nan)
        columns["sd"] = np.where(limit > 2, flat.std(axis=1, ddof=1), np.nan)
        parts.append(pd.DataFrame(columns, pd.Index(labels, name="parameter")))
    table = pd.concat(parts)
    measures = measures_table(run, names)
    table[list(measures)] = measures.reindex(table.index)
    table.attrs["ci_prob"] = ci_prob
    return table
