"""A table that its fit vouches for, and what goes beside it."""

from typing import Any

import pandas as pd

from pymc_sae._runtime.present.notices import notify, without_notices
from pymc_sae.constants.publication import FALLBACK_CI_PROB
from pymc_sae.data.periods.timeline import period_text
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct.table import direct_table
from pymc_sae.estimation.grouping import OVERALL, TARGET_LEVEL, By, Grouping, resolve_grouping
from pymc_sae.estimation.results.recognition import original_changes, recognised
from pymc_sae.estimation.results.record import (
    is_indexed_by_target,
    record_of,
    stored_record,
    tables_by_target,
)
from pymc_sae.estimation.results.summaries import holds_changes
from pymc_sae.estimation.targets.reading import as_target
from pymc_sae.fitting import Fit
from pymc_sae.sampling.run import Run, require_fit


def indexed_again(fit: Fit, table: pd.DataFrame) -> pd.DataFrame:
    """Put the labels back in the index, if a merge or a file has made columns of them."""
    if table.index.names != [None]:
        return table
    targets = [TARGET_LEVEL] if TARGET_LEVEL in table else []
    as_made = stored_record(recognised(fit, table)).by or []
    survey = require_fit(fit).data
    area = [survey.places.name, *([survey.periods.column] if survey.periods else [])]
    leading = list(table.columns[: list(table).index("n")])  # where `export` writes the labels
    for groups in (as_made, area, leading):
        columns = list(dict.fromkeys([*targets, *groups]))
        if groups and set(columns) <= set(table) and not table.duplicated(columns).any():
            return table.set_index(columns)
    return table


def table_to_publish(fit: Fit, estimates: Any, microdata: bool) -> pd.DataFrame:
    """Return the table with its verdict and notes, which name no unit unless ``microdata``."""
    table = fit.estimates() if estimates is None else recognised(fit, estimates)
    if microdata:
        return table
    return record_of(table).without_microdata().attach(table)


def _within_rows(changes: pd.DataFrame, levels: pd.DataFrame, column: str) -> pd.DataFrame:
    """Keep the changes whose start and end are both shown, since a row left out may be withheld."""
    span = stored_record(changes).change
    assert span is not None
    period = levels.index.get_level_values(column).map(period_text)
    for text in (span["start"], span["end"]):
        if levels.index.nlevels == 1:
            changes = changes if text in period else changes.iloc[:0]
        else:
            changes = changes[changes.index.isin(levels.index[period == text].droplevel(column))]
    return changes


def _changes_beside(fit: Fit, levels: pd.DataFrame) -> pd.DataFrame | None:
    """Find the changes between the last two surveys that go with a table of estimates."""
    run = require_fit(fit)
    if run.data.periods is None or run.data.periods.column not in levels.index.names:
        return None
    by_target = {}
    for name, rows in tables_by_target(levels).items():
        changes = original_changes(run, rows)
        if changes is None:
            notify(
                "The fit holds no changes that go with this table, so none are shown. Make them "
                "with fit.changes, and pass them as changes=."
            )
            return None
        by_target[name] = _within_rows(changes, rows, run.data.periods.column)
    table = pd.concat(by_target, names=[TARGET_LEVEL])
    table.attrs = {}  # the fit knows the rows, under whatever names the targets now have
    if table.empty:
        return None
    return table if is_indexed_by_target(levels) else table.droplevel(0)


def changes_to_publish(
    fit: Fit, changes: Any, levels: pd.DataFrame, microdata: bool
) -> pd.DataFrame | None:
    """Return the changes that were given, or else those that go with the levels, if any do."""
    if changes is None:
        changes = _changes_beside(fit, levels)
    elif not holds_changes(changes):
        raise DataError("changes= takes a table from Fit.changes, with all its columns.")
    return None if changes is None else table_to_publish(fit, changes, microdata)


def has_direct_estimates(run: Run, definition: str) -> bool:
    """Tell whether the survey alone estimates a target.

    Its theta is the mean response, which log odds, a log mean and the mean above 0 are not.
    """
    if definition == "theta" and run.data.is_area_level and run.data.response.kind != "identity":
        return False
    return definition != "theta" or (run.family.has_errors and run.structure.hurdle is None)


def grouping_of(run: Run, table: pd.DataFrame) -> Grouping | None:
    """Find the groups that one target's rows are of, if its index still names them."""
    names = tuple(map(str, table.index.names))
    # Rows that were selected by one column, and lost its level, are not those of the other columns.
    if table.index.nlevels < len(stored_record(table).by or ()):
        return None
    by: By = OVERALL if list(table.index) == ["overall"] else names
    if ("grouping", by) not in run.memo:
        try:
            with without_notices():
                run.memo["grouping", by] = resolve_grouping(run.data, by)
        except DataError:
            return None
    groups: Grouping = run.memo["grouping", by]
    return groups


def direct_beside(run: Run, name: str, table: pd.DataFrame) -> pd.DataFrame | None:
    """Return the direct estimates to show beside one target's table, if there are any."""
    record = stored_record(table)
    definition = record.definitions.get(name)
    if definition is None or not has_direct_estimates(run, definition):
        return None
    groups = grouping_of(run, table)
    if groups is None:
        return None
    try:
        with without_notices():
            ci_prob = record.ci_prob or FALLBACK_CI_PROB
            direct = direct_table(run.data, as_target(definition), groups, ci_prob)
    except DataError:
        return None
    return direct.reindex(table.index)


def check_title(run: Run, check: str) -> str:
    """Name a check for a reader. A model of counts takes no value for an outlier."""
    is_of_large_counts = check == "outliers" and run.family.is_count
    return "large counts" if is_of_large_counts else check.replace("_", " ")
