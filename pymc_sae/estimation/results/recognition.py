"""A fit's memory of its own tables, which gives one its record back after pandas has dropped it."""

import hashlib
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.notices import without_notices
from pymc_sae.errors import DataError
from pymc_sae.estimation.results.record import (
    CHANGED,
    NO_VERDICT,
    TableRecord,
    digests_by_target,
    is_indexed_by_target,
    record_of,
    rows_by_target,
    stored_record,
    tables_by_target,
)
from pymc_sae.estimation.results.row_digests import identifying_numbers, rows_from
from pymc_sae.estimation.results.summaries import require_estimates
from pymc_sae.sampling.run import Run, require_fit

if TYPE_CHECKING:
    from pymc_sae.fitting import Fit

_FIELDS_BY_TARGET = ("notes", "definitions", "scales", "rates", "overall")
_OF_ANOTHER_FIT = replace(
    NO_VERDICT,
    seen="This table was made by another fit, so this one's checks and method are not its own.",
    advice="Give the fit that made it.",
)


class _Original(NamedTuple):
    """One target of a table, as the fit made it."""

    record: TableRecord  # the whole table's
    target: str
    numbers: Floats
    labels: pd.Index
    changes: pd.DataFrame | None  # between the last two surveys, from the same draws


def _fit_key(run: Run) -> str:
    """Identify a fit by its draws, which a saved copy shares."""
    coefficients = run.draws.variables[run.structure.main.regression.name]
    return hashlib.sha256(np.ascontiguousarray(coefficients, "<f8")).hexdigest()[:16]


def _table_key(record: TableRecord) -> Any:
    """Identify a table by its rows, and by the options that its rows do not show."""
    return frozenset((record.rows or {}).items()), record.threshold, record.error_cut


def _tables_made(run: Run) -> dict[Any, list[_Original]]:
    """Return the fit's store of the tables that it has made, by `_table_key`."""
    return run.memo.setdefault("tables", {})


def _latest_first(run: Run) -> list[_Original]:
    return [each for originals in reversed(_tables_made(run).values()) for each in originals]


def remembered(
    run: Run, table: pd.DataFrame, record: TableRecord, changes: pd.DataFrame | None = None
) -> pd.DataFrame:
    """Attach a new table's record, and keep it, with any changes that go with the table."""
    record = replace(record, fit=_fit_key(run), rows=digests_by_target(table, record))
    targets = rows_by_target(table) if record.name is None else {record.name: table}
    changes_by_target = {} if changes is None else tables_by_target(changes)
    _tables_made(run)[_table_key(record)] = [
        _Original(record, name, identifying_numbers(rows), rows.index, changes_by_target.get(name))
        for name, rows in targets.items()
    ]
    return record.attach(table)


def _trace_rows(
    rows: pd.DataFrame, originals: list[_Original], n_targets: int, is_named: bool
) -> tuple[list[_Original], bool]:
    """Find the originals that these rows are from, and tell whether every row is from one."""
    matches = [rows_from(rows, original.numbers, is_named=is_named) for original in originals]
    is_untraced = np.ones(len(rows), bool)

    def preference(index: int) -> tuple[int, bool, bool]:
        # The same numbers may be in several tables. One with as many targets is preferred, and then
        # one that failed, so that losing a verdict cannot improve it.
        record = originals[index].record
        has_as_many_targets = len(record.rows or ()) == n_targets
        n_rows_traced = int((matches[index] & is_untraced).sum())
        return n_rows_traced, has_as_many_targets, not record.may_publish

    sources = []
    while any((match & is_untraced).any() for match in matches):
        best = max(range(len(originals)), key=preference)
        sources.append(originals[best])
        is_untraced &= ~matches[best]
    return sources, bool(sources) and not is_untraced.any()


def _common_value(values: list[Any]) -> Any:
    """Return the value that all have, or None."""
    return values[0] if values and all(value == values[0] for value in values) else None


def _joined_record(sources: dict[str, list[_Original]], several: bool) -> TableRecord:
    """Make one record for rows from any of a fit's tables, under the names that they now have."""
    by_target: dict[str, Any] = {field: {} for field in _FIELDS_BY_TARGET}
    records = []
    new_names = {}
    for name, originals in sources.items():
        for field in _FIELDS_BY_TARGET:
            values = [getattr(each.record, field).get(each.target) for each in originals]
            value = _common_value(values)
            if value is not None:
                by_target[field][name] = value
        for original in originals:
            records.append(original.record)
            new_names[original.target] = name
    findings = [
        replace(finding, target=new_names.get(finding.target, finding.target))
        for record in records
        for finding in record.findings or ()
    ]
    with_sample_errors = (record for record in records if record.error_cut is not None)
    thresholds = [record.threshold for record in records if record.threshold is not None]
    return replace(
        next(with_sample_errors, TableRecord()),
        target=list(sources) if several else next(iter(sources)),
        ci_prob=_common_value([record.ci_prob for record in records]),
        threshold=_common_value(thresholds),
        periods=_common_value([record.periods for record in records]),
        change=_common_value([record.change for record in records]),
        survey_level=any(record.survey_level for record in records) or None,
        note=" ".join(dict.fromkeys(record.note for record in records)).strip(),
        findings=tuple(dict.fromkeys(findings)),
        calls=list(dict.fromkeys(call for record in records for call in record.calls or ())),
        fit=None,
        rows=None,
        **by_target,
    )


def _likeliest_layout(
    table: pd.DataFrame, originals: list[_Original], is_named: bool
) -> TableRecord:
    """Return the record that best says what the table's levels are: that of most of its rows."""
    layout = TableRecord()
    best_match = (0, True)
    for original in originals:
        n_rows = int(rows_from(table, original.numbers, is_named=is_named).sum())
        has_its_levels = set(original.record.by or ()) <= set(table.index.names)
        if (n_rows, has_its_levels) > best_match:
            layout = original.record
            best_match = (n_rows, has_its_levels)
    return layout


def _record_from_numbers(
    run: Run, table: pd.DataFrame, named: list[_Original] | None = None
) -> TableRecord:
    """Make a record from a table's numbers. It names the fit only if that made every row.

    The rows are looked for in every table that the fit made, unless their record has ``named`` one.
    """
    latest_first = _latest_first(run)
    layout = _likeliest_layout(table, named or latest_first, bool(named))
    several = is_indexed_by_target(table, layout)
    targets = rows_by_target(table) if several else {"": table}
    sources = {}
    is_known = not table.empty
    for name, rows in targets.items():
        originals, is_traced = _trace_rows(rows, named or latest_first, len(targets), bool(named))
        is_known = is_known and is_traced
        if not several:
            name = _common_value([original.target for original in originals]) or "estimate"
        sources[name] = originals
    record = replace(_joined_record(sources, several), by=layout.by)
    if not is_known:
        return record.with_findings(NO_VERDICT)
    return replace(record, fit=_fit_key(run), rows=digests_by_target(table, record))


def _confirmed_record(run: Run, table: pd.DataFrame) -> TableRecord:
    """Hold a table that has its record against the original, which shows what rounding can hide."""
    record = stored_record(table)
    if record.fit not in (None, _fit_key(run)):
        return record_of(table).with_findings(_OF_ANOTHER_FIT)
    named = _tables_made(run).get(_table_key(record))
    if named is None:
        return record_of(table)
    if record.describes(table):
        return record
    recalled = _record_from_numbers(run, table, named)
    return record.with_findings(CHANGED) if recalled.fit is None else recalled


def _remake_usual_table(fit: "Fit") -> None:
    """Let a loaded fit know the table that it gives by default."""
    with without_notices(), suppress(DataError):
        fit.estimates(progressbar=False)


def recognised(fit: "Fit", estimates: Any) -> pd.DataFrame:
    """Return the table with the record that this fit vouches for. Direct ones keep theirs."""
    run = require_fit(fit)
    table = require_estimates(estimates, or_changes=True)
    record = stored_record(table)
    if record.direct_from is not None:
        return table
    if record.findings is not None:
        return _confirmed_record(run, table).attach(table)
    if not _tables_made(run):
        _remake_usual_table(fit)
    return _record_from_numbers(run, table).attach(table)


def original_changes(run: Run, rows: pd.DataFrame) -> pd.DataFrame | None:
    """Give the changes that were made with one target's rows, if those keep their labels."""
    originals, is_traced = _trace_rows(rows, _latest_first(run), n_targets=1, is_named=True)
    if not is_traced or len(originals) > 1:
        return None
    (original,) = originals
    is_labelled_as_made = rows.index.names == original.labels.names
    if not (is_labelled_as_made and rows.index.isin(original.labels).all()):
        return None
    return original.changes
