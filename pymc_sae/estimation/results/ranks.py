"""Where each area stands: against a threshold, and among the others."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats

from pymc_sae._runtime.arrays import BLOCK_VALUES, Floats, blocks, stream
from pymc_sae._runtime.present.text import quoted, truth_value
from pymc_sae.errors import DataError

_DIRECT_DRAWS = 2000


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

    def add_from_draws(self, table: pd.DataFrame, draws: Floats, ci_prob: float) -> None:
        """Add the columns, from (draw, group) values. A group whose draws are NaN gets none."""
        known = ~np.isnan(draws).any(axis=0)
        if self.threshold is not None:
            table["p_above"] = np.where(known, (draws > self.threshold).mean(axis=0), np.nan)
        if self.ranks:
            ranks, tail = np.empty((2, len(draws), known.sum()), np.int32), (1 - ci_prob) / 2
            for some in blocks(len(draws), BLOCK_VALUES // (4 * draws.shape[1])):
                # Tied areas may each hold any of the ranks that they share.
                for own, method in zip(ranks, ("min", "max"), strict=True):
                    own[some] = stats.rankdata(-draws[some][:, known], method, axis=1)
            table["rank"] = table["estimate"].where(known).rank(method="min", ascending=False)
            for name, own, q in (
                ("rank_lower", ranks[0], tail),
                ("rank_upper", ranks[1], 1 - tail),
            ):
                ends = np.full(len(known), np.nan)
                ends[known] = np.quantile(own, q, axis=0, method="inverted_cdf")
                table[name] = ends
            for name in ("rank", "rank_lower", "rank_upper"):
                table[name] = table[name].astype("int64" if known.all() else "Int64")

    def add_from_errors(self, table: pd.DataFrame, df: Any, ci_prob: float) -> None:
        """Add the columns to direct estimates, whose errors are taken as independent t values."""
        if self.threshold is None and not self.ranks:
            return
        estimate, sd = table["estimate"].to_numpy(), table["sd"].to_numpy()
        # An SD that is 0 by chance says nothing.
        sd, df = np.where((sd > 0) | (table["n"] >= table["N"]), sd, np.nan), np.maximum(df, 1)
        errors = np.random.default_rng(stream(0, "ranks")).standard_t(df, (_DIRECT_DRAWS, len(sd)))
        self.add_from_draws(table, estimate + sd * errors, ci_prob)
        if self.threshold is not None:
            with np.errstate(divide="ignore", invalid="ignore"):
                table["p_above"] = stats.t.cdf((estimate - self.threshold) / sd, df)
