"""Getting the table of estimates that a plot shows."""

from typing import Any

import pandas as pd

from pymc_sae._runtime.figures import short
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import By
from pymc_sae.estimation.summaries import require_estimates
from pymc_sae.fitting import Fit


def table_of(source: Fit | pd.DataFrame, target: Any, by: By) -> pd.DataFrame:
    """Estimate from a fit, or take a table as it is."""
    table = require_estimates(
        source.estimates(target, by=by) if isinstance(source, Fit) else source
    )
    if table.index.nlevels > 1:
        raise DataError("A plot shows one target. Select it first, as in estimates.loc['mean'].")
    return table


def target_name(table: pd.DataFrame) -> str:
    """Name what a table estimates."""
    name = table.attrs.get("target")
    return short(name, 40) if isinstance(name, str) else "estimate"


def axis_title(table: pd.DataFrame) -> str:
    """Name what a table estimates, with its interval."""
    share = f"{100 * table.attrs['ci_prob']:g}% " if "ci_prob" in table.attrs else ""
    return f"{target_name(table)}, with {share}intervals"
