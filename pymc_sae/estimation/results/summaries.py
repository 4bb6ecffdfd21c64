"""From draws to the table of estimates."""

from typing import Any

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import Grouping
from pymc_sae.estimation.prediction.streamed import Values, each_piece

ONE_SD = (float(special.ndtr(-1)), float(special.ndtr(1)))
MEDIAN_NOTE = (
    "The posterior mean or SD of this target does not exist{where}, so `estimate` is the median "
    "and `sd` is half the distance between the 15.87% and 84.13% quantiles."
)


def _quantile(ordered: Floats, share: float) -> Floats:
    """Give each sorted row's quantile. Sorting once is faster than selecting five times."""
    place = share * (ordered.shape[1] - 1)
    pair = ordered[:, int(place) : int(place) + 2]
    between = np.where(pair[:, -1] == np.inf, np.inf, np.quantile(pair, place % 1, axis=1))
    return np.where(np.isnan(ordered[:, -1]), np.nan, between)


def _summary(draws: Floats, shares: list[float]) -> Floats:
    """Give the quantiles, of which the first is the median, and then the mean and the SD."""
    ordered = np.array(draws.T, order="C")
    ordered.sort()
    with np.errstate(invalid="ignore", over="ignore"):
        quantiles = [_quantile(ordered, share) for share in shares]
        ordered -= quantiles[0][:, None]  # constant draws give exactly 0
        return np.array(
            [*quantiles, quantiles[0] + ordered.mean(axis=1), ordered.std(axis=1, ddof=1)]
        )


def summarise(
    draws: Values, heavy: Bools, ci_prob: float, weights: Floats | None = None
) -> dict[str, Floats]:
    """Summarise (draw, group) values, by quantiles alone in the ``heavy`` groups.

    ``"weighted"`` is their product with ``weights``, which spares streamed values a second pass.
    """
    tail, columns = (1 - ci_prob) / 2, np.empty((7, draws.shape[1]))
    shares = [0.5, tail, 1 - tail, *ONE_SD]
    matrix = np.empty((len(heavy), 0)) if weights is None else weights
    weighted = np.zeros((draws.shape[0], matrix.shape[1]))

    def of_piece(some: Floats, groups: Any) -> tuple[Floats, Floats]:
        with np.errstate(invalid="ignore", over="ignore"):
            return _summary(some, shares), some @ matrix[groups]

    for groups, (own, product) in each_piece(draws, of_piece):
        columns[:, groups], weighted = own, weighted + product
    median, lower, upper, below, above, mean, sd = columns
    with np.errstate(invalid="ignore"):
        half_width = (above - below) / 2
    return {
        "estimate": np.where(heavy, median, mean),
        "sd": np.where(heavy, half_width, sd),
        "median": median,
        "lower": lower,
        "upper": upper,
        "weighted": weighted,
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


def require_estimates(table: Any) -> pd.DataFrame:
    """Refuse what is not a table of estimates."""
    needed = {"n", "estimate", "sd", "cv", "lower", "upper"}
    if not isinstance(table, pd.DataFrame) or not needed <= set(table):
        raise DataError(
            "This needs a table from Fit.estimates or sae.direct, with all its columns."
        )
    return table
