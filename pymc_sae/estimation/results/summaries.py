"""From draws to the table of estimates."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.arrays import Bools, Floats, sum_by
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import Grouping
from pymc_sae.estimation.prediction.streamed import Values, each_piece

# The levels of the quantiles that lie one SD either side of a normal distribution's mean.
ONE_SD = (float(special.ndtr(-1)), float(special.ndtr(1)))
MEDIAN_NOTE = (
    "The posterior mean or SD of this target does not exist{where}, so `estimate` is the median "
    "and `sd` is half the distance between the 15.87% and 84.13% quantiles."
)


def _quantile(ordered: Floats, level: float) -> Floats:
    """Return each sorted row's quantile. Sorting once is faster than selecting five times."""
    position = level * (ordered.shape[1] - 1)
    neighbours = ordered[:, int(position) : int(position) + 2]
    interpolated = np.quantile(neighbours, position % 1, axis=1)
    interpolated = np.where(neighbours[:, -1] == np.inf, np.inf, interpolated)
    has_nan = np.isnan(ordered[:, -1])  # NaN is sorted last
    return np.where(has_nan, np.nan, interpolated)


def _quantiles_mean_and_sd(draws: Floats, levels: list[float]) -> Floats:
    """Return a row for each quantile, then the mean and the SD. The first level must be 0.5."""
    ordered = np.array(draws.T, order="C")
    ordered.sort()
    with np.errstate(invalid="ignore", over="ignore"):
        quantiles = [_quantile(ordered, level) for level in levels]
        median = quantiles[0]
        ordered -= median[:, None]  # constant draws give exactly 0
        mean = median + ordered.mean(axis=1)
        sd = ordered.std(axis=1, ddof=1)
    return np.array([*quantiles, mean, sd])


def summarise(
    draws: Values, heavy: Bools, ci_prob: float, weights: Floats | None = None
) -> dict[str, Floats]:
    """Summarise (draw, group) values, by quantiles alone in the ``heavy`` groups.

    ``"weighted"`` is their product with ``weights``, which spares streamed values a second pass.
    """
    n_draws, n_groups = draws.shape
    tail = (1 - ci_prob) / 2
    levels = [0.5, tail, 1 - tail, *ONE_SD]
    weight_matrix = np.empty((len(heavy), 0)) if weights is None else weights

    def summarise_piece(piece: Floats, groups: Any) -> tuple[Floats, Floats]:
        with np.errstate(invalid="ignore", over="ignore"):
            return _quantiles_mean_and_sd(piece, levels), piece @ weight_matrix[groups]

    statistics = np.empty((len(levels) + 2, n_groups))
    weighted = np.zeros((n_draws, weight_matrix.shape[1]))
    for groups, (piece_statistics, piece_weighted) in each_piece(draws, summarise_piece):
        statistics[:, groups] = piece_statistics
        weighted = weighted + piece_weighted
    median, lower, upper, one_sd_below, one_sd_above, mean, sd = statistics
    with np.errstate(invalid="ignore"):
        robust_sd = (one_sd_above - one_sd_below) / 2
    return {
        "estimate": np.where(heavy, median, mean),
        "sd": np.where(heavy, robust_sd, sd),
        "median": median,
        "lower": lower,
        "upper": upper,
        "weighted": weighted,
    }


def summarise_defined_draws(draws: Floats, heavy: Bools, ci_prob: float) -> dict[str, Floats]:
    """Summarise each group over the draws in which it has a value."""
    summary = summarise(draws, heavy, ci_prob)
    is_defined = ~np.isnan(draws)
    for group in np.flatnonzero(is_defined.any(axis=0) & ~is_defined.all(axis=0)):
        defined_draws = draws[is_defined[:, group], group]
        of_group = summarise(defined_draws[:, None], heavy[[group]], ci_prob)
        for name in ("estimate", "sd", "median", "lower", "upper"):
            summary[name][group] = of_group[name][0]
    return summary


def _counts(values: Any) -> Any:
    """Return the values as integers, if all are whole numbers that fit."""
    are_whole = (
        np.isfinite(values).all() and (values == np.round(values)).all() and values.max() < 2**62
    )
    return values.astype(np.int64) if are_whole else values


def estimates_table(groups: Grouping, summary: dict[str, Floats]) -> pd.DataFrame:
    """Lay out a summary in the columns that every table of estimates has."""
    estimate = summary["estimate"]
    sd = summary["sd"]
    with np.errstate(divide="ignore", invalid="ignore"):
        cv = np.where(sd == 0, 0.0, sd / np.abs(estimate))
    columns = {
        "n": _counts(groups.n),
        "N": _counts(groups.size),
        "estimate": estimate,
        "sd": sd,
        "cv": cv,
        "median": summary["median"],
        "lower": summary["lower"],
        "upper": summary["upper"],
    }
    if groups.is_forecast is not None:
        columns["forecast"] = groups.is_forecast
    return pd.DataFrame(columns, index=groups.labels.copy())


def add_weighted_population(table: pd.DataFrame, data: Survey, groups: Grouping) -> None:
    """Show the sum of the census weights, of which a total is the mean's multiple."""
    if not np.array_equal(data.areas.mass, data.areas.size, equal_nan=True):
        table["N_weighted"] = _counts(groups.mass)


def show_sample_sizes(table: pd.DataFrame, data: Survey, groups: Grouping) -> None:
    """For a table of direct estimates, show the sampled units in place of the estimates' number."""
    if data.area_table is not None:
        n = sum_by(groups.whole_areas("A table of areas"), data.area_table.n, len(table))
        table["n"] = _counts(n)


def forecast_rows(table: pd.DataFrame) -> Bools:
    """Flag the rows of periods that have no survey."""
    if "forecast" not in table or table["forecast"].dtype != bool:  # the user's own column, if any
        return np.zeros(len(table), bool)
    return table["forecast"].to_numpy()


def holds_changes(table: Any) -> bool:
    """Tell whether this is a table from `Fit.changes`."""
    needed = {"estimate", "sd", "lower", "upper", "p_increase"}
    return isinstance(table, pd.DataFrame) and needed <= set(table)


def require_estimates(table: Any, *, or_changes: bool = False) -> pd.DataFrame:
    """Refuse what is not a table of estimates."""
    if holds_changes(table):
        if or_changes:
            return table
        raise DataError("This needs a table from Fit.estimates, and not one of changes.")
    needed = {"n", "estimate", "sd", "cv", "lower", "upper"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table):
        raise DataError(
            "This needs a table from Fit.estimates or sae.direct, with all its columns."
        )
    return table
