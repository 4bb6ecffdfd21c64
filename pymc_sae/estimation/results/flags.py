"""Flags that say whether an estimate is precise enough to publish."""

from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_sae.constants.publication import (
    CAUTION,
    SUPPRESS,
)
from pymc_sae.errors import DataError
from pymc_sae.estimation.results.recognition import recognised
from pymc_sae.estimation.results.record import is_indexed_by_target, record_of, stored_record
from pymc_sae.estimation.results.summaries import forecast_rows, require_estimates

if TYPE_CHECKING:
    from pymc_sae.fitting import Fit


FLAGS = ("publish", "caution", "suppress")


def check_thresholds(caution: Any, suppress: Any) -> None:
    """Check the two CV thresholds."""
    if not (
        isinstance(caution, Real)
        and isinstance(suppress, Real)
        and 0 < float(caution) <= float(suppress)
    ):
        raise DataError(
            f"The CV thresholds need 0 < caution <= suppress, not {caution} and {suppress}."
        )


def _is_transformed(estimates: pd.DataFrame) -> Any:
    """Mark the rows of theta on a transformed scale, whose CV would change with the currency."""
    scales = stored_record(estimates).scales
    if is_indexed_by_target(estimates):
        return estimates.index.get_level_values(0).isin(list(scales))
    is_transformed = bool(scales) and estimates["cv"].isna().all()
    return np.full(len(estimates), is_transformed)


def publication_flags(
    estimates: pd.DataFrame,
    *,
    caution: float = CAUTION,
    suppress: float = SUPPRESS,
    fit: "Fit | None" = None,
) -> pd.Series:
    """Flag each estimate as ``publish``, ``caution`` or ``suppress``, by its CV.

    A table that failed its `verdict`, or has lost it, has ``caution`` in place of ``publish``, and
    so has a forecast.
    Theta on a transformed scale gets no flag.

    Parameters
    ----------
    estimates : pandas.DataFrame
        From `Fit.estimates` or `direct`.
    caution, suppress : float
        The CVs above which each flag applies. A missing CV is suppressed.
    fit : Fit, optional
        The fit that made the table, as in `verdict`.

    Returns
    -------
    pandas.Series
        On the index of ``estimates``.
    """
    check_thresholds(caution, suppress)
    estimates = require_estimates(estimates)
    if fit is not None:
        estimates = recognised(fit, estimates)
    cv = estimates["cv"].to_numpy()
    may_publish = record_of(estimates).may_publish & ~forecast_rows(estimates)
    conditions = [(cv <= caution) & may_publish, cv <= suppress]
    flags = np.select(conditions, ["publish", "caution"], default="suppress")
    return pd.Series(flags, index=estimates.index, name="flag").mask(_is_transformed(estimates))


def with_flags(estimates: pd.DataFrame, caution: float, suppress: float) -> pd.DataFrame:
    """Return a copy with the column ``flag``."""
    return estimates.assign(flag=publication_flags(estimates, caution=caution, suppress=suppress))
