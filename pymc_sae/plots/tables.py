"""Getting the table of estimates that a plot shows."""

from typing import Any

import pandas as pd
from matplotlib.ticker import Formatter, FuncFormatter

from pymc_sae._runtime.present.figures import short
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import By
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.estimation.results.summaries import require_estimates
from pymc_sae.estimation.targets.measures import SHOWN_AS_PERCENTAGES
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
    record = stored_record(table)
    name = record.title or record.name or "estimate"
    scale = record.scales.get(name)
    return short(f"{name} on the scale of {scale}" if scale else name, 50)


def value_format(table: pd.DataFrame) -> Formatter:
    """Return the format of an axis of estimates: rates as percentages, and thousands set apart."""
    if stored_record(table).definition.startswith(SHOWN_AS_PERCENTAGES):
        return FuncFormatter(lambda value, _: f"{100 * value:.4g}%")
    return FuncFormatter(lambda value, _: f"{value:,.10g}" if abs(value) < 1e7 else f"{value:.4g}")


def axis_title(table: pd.DataFrame) -> str:
    """Name what a table estimates, with its interval."""
    ci_prob = stored_record(table).ci_prob
    level = f"{100 * ci_prob:g}% " if ci_prob else ""
    return f"{target_name(table)}, with {level}intervals"
