"""What the model has gained over the direct estimates."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sae.constants.publication import ZERO_SD_TOLERANCE
from pymc_sae.estimation.results.flags import Limits
from pymc_sae.estimation.results.summaries import forecast_rows


def _error_ratio(model: pd.DataFrame, direct: pd.DataFrame) -> float:
    """Compare root mean squares, since a variance from few clusters is right only on average."""
    has_both = np.isfinite(model["sd"]) & np.isfinite(direct["sd"])
    if not (direct["sd"] > ZERO_SD_TOLERANCE * direct["estimate"].abs())[has_both].any():
        return np.nan
    return float(np.linalg.norm(model["sd"][has_both]) / np.linalg.norm(direct["sd"][has_both]))


class Gain(NamedTuple):
    """One target at one level, without any forecasts."""

    error_ratio: float  # of the model's standard errors to the direct ones
    n_rows: int
    n_direct: int  # that can be published, perhaps with caution
    n_model: int
    n_direct_without_caution: int
    n_model_without_caution: int

    @classmethod
    def of(cls, model: pd.DataFrame, direct: pd.DataFrame, limits: Limits) -> "Gain":
        """Compare two tables on one index, by their precision alone."""
        is_surveyed = ~forecast_rows(model)
        model, direct = model[is_surveyed], direct[is_surveyed]
        of_model, of_direct = limits.flags(model), limits.flags(direct)
        return cls(
            error_ratio=_error_ratio(model, direct),
            n_rows=len(model),
            n_direct=int((of_direct != "suppress").sum()),
            n_model=int((of_model != "suppress").sum()),
            n_direct_without_caution=int((of_direct == "publish").sum()),
            n_model_without_caution=int((of_model == "publish").sum()),
        )

    def words(self, has_passed: bool) -> str:
        """Say it in a sentence or two."""
        ratio = "No direct estimate has a standard error."
        if not np.isnan(self.error_ratio):
            ratio = f"The model's standard errors are {self.error_ratio:.2f} times the direct ones."
        more = self.n_model - self.n_direct
        change = f"{abs(more):,} {'more' if more > 0 else 'fewer'}" if more else "no more"
        verb = "can be published" if has_passed else "would be precise enough, if the checks passed"
        return (
            f"{ratio} Of {self.n_rows:,} estimates, {self.n_model:,} {verb}, against "
            f"{self.n_direct:,} direct ones: {change}."
        )
