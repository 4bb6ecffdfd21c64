"""Where each area stands: against a threshold, and among the others."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pymc_sae._runtime.arguments import truth_value
from pymc_sae._runtime.arrays import SLICE_VALUES, Bools, Floats, Ints, slices, stream
from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.publication import DIRECT_RANK_DRAWS
from pymc_sae.errors import DataError

_RANKING_COPIES = 4  # about how many arrays of a block's size ranking holds at once


def _ranks(estimates: Floats, draws: Floats, has_draws: Bools, ci_prob: float) -> Floats:
    """Return rows for each group's rank, where 1 is the highest, and its interval.

    A group that has no value in some draw takes no rank there.
    """
    n_draws, n_groups = draws.shape
    is_defined = ~np.isnan(draws)[:, has_draws]
    # Tied areas may each hold any of the ranks that they share.
    least_ranks = np.empty((n_draws, has_draws.sum()), np.int32)
    greatest_ranks = np.empty_like(least_ranks)
    for block in slices(n_draws, SLICE_VALUES // (_RANKING_COPIES * n_groups)):
        negated = np.where(is_defined[block], -draws[block][:, has_draws], np.inf)
        least_ranks[block] = stats.rankdata(negated, "min", axis=1)
        greatest_ranks[block] = stats.rankdata(negated, "max", axis=1)

    def quantile_of(ranks: Ints, level: float) -> Floats:
        quantiles = np.quantile(ranks, level, axis=0, method="inverted_cdf")
        for group in np.flatnonzero(~is_defined.all(axis=0)):
            ranks_held = ranks[is_defined[:, group], group]
            quantiles[group] = np.quantile(ranks_held, level, method="inverted_cdf")
        column = np.full(n_groups, np.nan)
        column[has_draws] = quantiles
        return column

    tail = (1 - ci_prob) / 2
    ranks = pd.Series(estimates).where(has_draws).rank(method="min", ascending=False)
    return np.array([ranks, quantile_of(least_ranks, tail), quantile_of(greatest_ranks, 1 - tail)])


def _add_ranks(
    table: pd.DataFrame, draws: Floats, has_draws: Bools, ci_prob: float, period: Ints | None
) -> None:
    """Add the ranks and their intervals. With periods, each is ranked by itself."""
    estimates = table["estimate"].to_numpy()
    columns = np.empty((3, len(table)))
    rivals = [slice(None)] if period is None else [period == k for k in np.unique(period)]
    for rows in rivals:
        columns[:, rows] = _ranks(estimates[rows], draws[:, rows], has_draws[rows], ci_prob)
    for name, column in zip(("rank", "rank_lower", "rank_upper"), columns, strict=True):
        table[name] = column
        table[name] = table[name].astype("int64" if has_draws.all() else "Int64")


@dataclass(frozen=True)
class Standings:
    """Which further columns a table of estimates gets."""

    threshold: float | None = None
    ranks: bool = False

    @classmethod
    def checked(cls, threshold: Any, ranks: Any, several: bool) -> "Standings":
        """Check the two arguments."""
        is_number = isinstance(threshold, Real) and not isinstance(threshold, bool)
        if threshold is not None and not (is_number and np.isfinite(float(threshold))):
            raise DataError(f"threshold must be a finite number, not {quoted(threshold)}.")
        if threshold is not None and several:
            raise DataError("A threshold is for one target. Ask for one at a time.")
        return cls(None if threshold is None else float(threshold), truth_value("ranks", ranks))

    def add_from_draws(
        self, table: pd.DataFrame, draws: Floats, ci_prob: float, period: Ints | None = None
    ) -> None:
        """Add the columns, from (draw, group) values.

        A group with NaN in some draws gets them from the others, if it has an estimate.
        """
        n_defined = (~np.isnan(draws)).sum(axis=0)
        has_estimate = table["estimate"].notna().to_numpy()
        has_draws = (n_defined == len(draws)) | (has_estimate & (n_defined > 0))
        if self.threshold is not None:
            n_above = (draws > self.threshold).sum(axis=0)
            table["p_above"] = np.where(has_draws, n_above / np.maximum(n_defined, 1), np.nan)
        if self.ranks:
            _add_ranks(table, draws, has_draws, ci_prob, period)

    def add_from_errors(
        self,
        table: pd.DataFrame,
        df: Any,
        is_enumerated: Bools,
        ci_prob: float,
        period: Ints | None = None,
    ) -> None:
        """Add the columns to direct estimates, whose errors are taken as independent t values."""
        if self.threshold is None and not self.ranks:
            return
        estimate = table["estimate"].to_numpy()
        sd = table["sd"].to_numpy()
        # An SD that is 0 by chance says nothing.
        sd = np.where((sd > 0) | is_enumerated, sd, np.nan)
        df = np.maximum(df, 1)
        rng = np.random.default_rng(stream(0, "ranks"))
        errors = rng.standard_t(df, (DIRECT_RANK_DRAWS, len(sd)))
        self.add_from_draws(table, estimate + sd * errors, ci_prob, period)
        if self.threshold is not None:  # the exact probability replaces the simulated one
            with np.errstate(divide="ignore", invalid="ignore"):
                table["p_above"] = stats.t.cdf((estimate - self.threshold) / sd, df)
