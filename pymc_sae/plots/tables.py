"""Getting the table of estimates that a plot shows."""

import textwrap
from typing import Any

import pandas as pd
from matplotlib.ticker import Formatter, FuncFormatter

from pymc_sae._runtime.present.figures import short
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.periods.timeline import with_dates_as_text
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import By
from pymc_sae.estimation.results.record import stored_record, tables_by_target
from pymc_sae.estimation.results.summaries import holds_changes, require_estimates
from pymc_sae.estimation.targets.measures import SHOWN_AS_PERCENTAGES
from pymc_sae.fitting import Fit
from pymc_sae.tables.compound import flat_labels
from pymc_sae.tables.labels import JOINT

_LONGEST_NAME = 100  # of a target
_AXIS_LINE = 44  # characters that fit beside a plot


def tables_of(source: Fit | pd.DataFrame, target: Any, by: By) -> dict[str, pd.DataFrame]:
    """Estimate from a fit, or take a table as it is. Return each target's rows."""
    table = source.estimates(target, by=by) if isinstance(source, Fit) else source
    return tables_by_target(with_dates_as_text(require_estimates(table, or_changes=True)))


def only_table(tables: dict[str, pd.DataFrame], source: Fit | pd.DataFrame) -> pd.DataFrame:
    """Return the table of the one target, or say how to choose among several."""
    name, table = next(iter(tables.items()))
    if len(tables) == 1:
        return table
    advice = f"Select it first, as in estimates.loc[{quoted(name)}]."
    if isinstance(source, Fit):
        advice = f"Ask for one, such as {quoted(stored_record(table).definition or name)}."
    raise DataError(f"This plot shows one target, and here are {listing(tables)}. {advice}")


def table_of(source: Fit | pd.DataFrame, target: Any, by: By) -> pd.DataFrame:
    """Return the table of a plot that shows one target."""
    return only_table(tables_of(source, target, by), source)


def with_flat_labels(table: pd.DataFrame) -> pd.DataFrame:
    """Give each group one label, such as "North / female", however many columns name it."""
    if table.index.nlevels == 1:
        return table
    name = JOINT.join(map(str, table.index.names))
    return table.set_axis(pd.Index(flat_labels(table.index), name=name))


def wrapped(title: str, width: float = _AXIS_LINE) -> str:
    """Break an axis's title, which a share's long name would push off the figure."""
    return textwrap.fill(title, int(width))


def target_name(table: pd.DataFrame) -> str:
    """Name what a table estimates."""
    record = stored_record(table)
    name = record.title or record.name or "estimate"
    scale = record.scales.get(name)
    name = short(f"{name} on the scale of {scale}" if scale else name, _LONGEST_NAME)
    return f"{name}: {short(record.change_words, _LONGEST_NAME)}" if holds_changes(table) else name


def value_format(table: pd.DataFrame) -> Formatter:
    """Return the format of an axis of estimates: rates as percentages, and thousands set apart."""
    record = stored_record(table)
    is_share = record.definition.startswith(SHOWN_AS_PERCENTAGES)
    if record.change and record.change["relative"]:
        return FuncFormatter(lambda value, _: f"{100 * value:.4g}%")
    if record.change and is_share:
        return FuncFormatter(lambda value, _: f"{100 * value:.4g} pts")
    if is_share:
        return FuncFormatter(lambda value, _: f"{100 * value:.4g}%")
    return FuncFormatter(lambda value, _: f"{value:,.10g}" if abs(value) < 1e7 else f"{value:.4g}")


def axis_title(table: pd.DataFrame) -> str:
    """Name what a table estimates, with its interval."""
    ci_prob = stored_record(table).ci_prob
    level = f"{100 * ci_prob:g}% " if ci_prob else ""
    return f"{target_name(table)}, with {level}intervals"
