"""From draws to the table of estimates."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import Grouping

ONE_SD = (float(special.ndtr(-1)), float(special.ndtr(1)))
MEDIAN_NOTE = (
    "The posterior mean or SD of this target does not exist{where}, so `estimate` is the median "
    "and `sd` is half the distance between the 15.87% and 84.13% quantiles."
)


def summarise(draws: Floats, heavy: Bools, ci_prob: float) -> dict[str, Floats]:
    """Summarise (draw, group) values, by quantiles alone in the ``heavy`` groups."""
    tail = (1 - ci_prob) / 2
    with np.errstate(invalid="ignore", over="ignore"):
        lower, below, median, above, upper = np.quantile(
            draws, [tail, ONE_SD[0], 0.5, ONE_SD[1], 1 - tail], axis=0
        )
        centred = np.subtract(draws.T, median[:, None], order="C")  # constant draws give exactly 0
        mean, sd = median + centred.mean(axis=1), centred.std(axis=1, ddof=1)
    return {
        "estimate": np.where(heavy, median, mean),
        "sd": np.where(heavy, (above - below) / 2, sd),
        "median": median,
        "lower": lower,
        "upper": upper,
    }


def _counts(values: Any) -> Any:
    whole = (
        np.isfinite(values).all() and (values == np.round(values)).all() and values.max() < 2**62
    )
    return values.astype(np.int64) if whole else values


def estimates_table(groups: Grouping, summary: dict[str, Floats]) -> pd.DataFrame:
    """Lay out a summary in the columns that every table of estimates has."""
    estimate, sd = summary["estimate"], summary["sd"]
    with np.errstate(divide="ignore", invalid="ignore"):
        cv = np.where(sd == 0, 0.0, sd / np.abs(estimate))
    ends = {name: summary[name] for name in ("median", "lower", "upper")}
    columns = {
        "n": _counts(groups.n),
        "N": _counts(groups.size),
        "estimate": estimate,
        "sd": sd,
        "cv": cv,
        **ends,
    }
    return pd.DataFrame(columns, index=groups.labels.copy())


def add_weighted_population(table: pd.DataFrame, data: Survey, groups: Grouping) -> None:
    """Show the sum of the census weights, of which a total is the mean's multiple."""
    if not np.array_equal(data.areas.mass, data.areas.size, equal_nan=True):
        table["N_weighted"] = _counts(groups.mass)


def tables_by_target(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split a table of one target or several."""
    if table.index.nlevels > 1:
        tables = {str(name): table.loc[name].copy() for name in table.index.unique(0)}
    else:
        name = table.attrs.get("target")
        tables = {name if isinstance(name, str) else "estimate": table.copy()}
    for name, own in tables.items():
        own.attrs["target"] = name
    return tables


def require_estimates(table: Any) -> pd.DataFrame:
    """Refuse what is not a table of estimates."""
    needed = {"n", "estimate", "sd", "cv", "lower", "upper"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table):
        raise DataError(
            "This needs a table from Fit.estimates or sae.direct, with all its columns."
        )
    return table
