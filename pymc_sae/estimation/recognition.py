"""A fit's memory of its own tables, which gives one its record back after pandas has dropped it."""

import hashlib
from collections.abc import Iterator
from contextlib import suppress
from dataclasses import replace
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.text import without_notices
from pymc_sae.errors import DataError
from pymc_sae.estimation.row_digests import rows_in
from pymc_sae.estimation.summaries import require_estimates
from pymc_sae.estimation.table_record import (
    NO_VERDICT,
    TableRecord,
    digests_by_target,
    record_of,
)
from pymc_sae.sampling.run import Run, require_fit

if TYPE_CHECKING:
    from pymc_sae.fitting import Fit

_BY_TARGET = ("notes", "definitions", "scales", "overall")
_OF_ANOTHER_FIT = replace(
    NO_VERDICT,
    seen="This table was made by another fit, so this one's checks and method are not its own.",
    advice="Give the fit that made it.",
)


def _fit_key(run: Run) -> str:
    """Identify a fit by its draws, which a saved copy shares."""
    return hashlib.sha256(np.ascontiguousarray(run.draws.variables["beta"], "<f8")).hexdigest()[:16]


def _made(run: Run) -> dict[Any, TableRecord]:
    return run.memo.setdefault("tables", {})


def remembered(run: Run, table: pd.DataFrame, record: TableRecord) -> pd.DataFrame:
    """Attach a new table's record, and keep it."""
    rows = digests_by_target(table, record)
    record = replace(record, fit=_fit_key(run), rows=rows)
    _made(run)[tuple(rows.items()), record.threshold, record.error_cut] = record
    return record.attach(table)


def _sources(
    run: Run, rows: pd.DataFrame, n_targets: int
) -> Iterator[tuple[TableRecord, str] | None]:
    """Yield the records and targets that these rows are from, and None if some are from none."""
    records = reversed(_made(run).values())
    targets = [(record, name) for record in records for name in record.rows or ()]
    matches = [rows_in(rows, [(record.rows or {})[name]]) for record, name in targets]
    # The same numbers may be in several tables. One with as many targets is preferred, and then one
    # that failed, so that losing a verdict cannot improve it.
    left = np.ones(len(rows), bool)
    while matches and left.any():
        scores = [
            (int((match & left).sum()), len(record.rows or ()) == n_targets, not record.may_publish)
            for match, (record, _) in zip(matches, targets, strict=True)
        ]
        best = scores.index(max(scores))
        if not scores[best][0]:
            break
        yield targets[best]
        left &= ~matches[best]
    if left.any() or rows.empty:
        yield None


def _shared(values: list[Any]) -> Any:
    return values[0] if values and all(own == values[0] for own in values) else None


def _joined(parts: dict[str, list[tuple[TableRecord, str]]], several: bool) -> TableRecord:
    """Make one record for rows from any of a fit's tables, under the names that they now have."""
    records = [record for sources in parts.values() for record, _ in sources]
    by_target: dict[str, dict[str, Any]] = {key: {} for key in _BY_TARGET}
    findings = []
    for name, sources in parts.items():
        for key, values in by_target.items():
            value = _shared([getattr(record, key).get(old) for record, old in sources])
            if value is not None:
                values[name] = value
    new_names = {old: name for name, sources in parts.items() for _, old in sources}
    for record in records:
        findings += [
            replace(own, target=new_names.get(own.target, own.target))
            for own in record.findings or ()
        ]
    with_errors = next((own for own in records if own.error_cut is not None), TableRecord())
    return replace(
        with_errors,
        target=list(parts) if several else next(iter(parts)),
        ci_prob=_shared([record.ci_prob for record in records]),
        threshold=_shared([own.threshold for own in records if own.threshold is not None]),
        note=" ".join(dict.fromkeys(record.note for record in records)).strip(),
        findings=tuple(dict.fromkeys(findings)),
        fit=None,
        rows=None,
        **by_target,  # type: ignore[arg-type]
    )


def _recalled(run: Run, table: pd.DataFrame) -> TableRecord:
    several = table.index.nlevels > 1
    pieces = {name: table.loc[name] for name in table.index.unique(0)} if several else {"": table}
    parts, is_whole = {}, True
    for name, rows in pieces.items():
        found = list(_sources(run, rows, len(pieces)))
        sources = [source for source in found if source is not None]
        is_whole = is_whole and len(sources) == len(found)
        parts[str(name) if several else _shared([old for _, old in sources]) or "estimate"] = (
            sources
        )
    record = _joined(parts, several)
    if not (is_whole and parts):
        return record.with_findings(NO_VERDICT)
    return replace(record, fit=_fit_key(run), rows=digests_by_target(table, record))


def _remake_usual_table(fit: "Fit") -> None:
    """Let a loaded fit know the table that it gives by default."""
    with without_notices(), suppress(DataError):
        fit.estimates(progressbar=False)


def recognised(fit: "Fit", estimates: Any) -> pd.DataFrame:
    """Give a table with the record that this fit vouches for. Direct estimates keep their own."""
    run, table = require_fit(fit), require_estimates(estimates)
    record = record_of(table)
    if record.direct_from is not None:
        return table
    if record.findings is None:
        if not _made(run):
            _remake_usual_table(fit)
        return _recalled(run, table).attach(table)
    if record.fit not in (None, _fit_key(run)):
        record = record.with_findings(_OF_ANOTHER_FIT)
    return record.attach(table)
