"""What a table of estimates knows about itself. No other module touches its ``attrs``.

The record is kept there as plain values, which Parquet stores and users read.
"""

import json
from dataclasses import asdict, dataclass, field, fields, replace
from typing import Any

import pandas as pd

from pymc_sae.estimation.grouping import TARGET_LEVEL
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.results.row_digests import digest_of_rows, is_rounded, rows_in

_ADVICE = "Make the table again with fit.estimates, and add your own columns to it."
NO_VERDICT = Finding(
    "table",
    "This table has no verdict, and its numbers are not those of any table that this fit made.",
    "",
    _ADVICE,
    ran=False,
)
CHANGED = Finding(
    "table", "Some of this table's numbers were changed after it was made.", "", _ADVICE, ran=False
)


@dataclass(frozen=True)
class TableRecord:
    """A table's targets, notes and verdict. The dicts are by the target's name."""

    target: str | list[str] | None = None
    ci_prob: float | None = None
    threshold: float | None = None
    note: str = ""  # for the analyst
    notes: dict[str, list[str]] = field(default_factory=dict)  # for readers
    definitions: dict[str, str] = field(default_factory=dict)  # none for a user's function
    scales: dict[str, str] = field(default_factory=dict)  # of those not in the response's units
    rates: dict[str, float] = field(default_factory=dict)  # of those that are: what 100% is
    overall: dict[str, dict[str, Any]] = field(default_factory=dict)  # a figure, or one by period
    error_cut: float | None = None  # None unless units are predicted with the sample's errors
    survey_level: bool | None = None  # a discrete model was moved to the weighted sample's level
    set_aside: list[int | str] | None = None  # the sample's index labels of the mistakes
    set_aside_effect: dict[str, float] | None = None
    findings: tuple[Finding, ...] | None = None  # None if the table has no verdict
    direct_from: str | None = None  # the data's digest, if these are its direct estimates
    fit: str | None = None  # identifies the fit that made the table
    rows: dict[str, str] | None = None  # digests of the rows that were checked
    title: str | None = None  # for plots, in place of the target's name
    by: list[str] | None = None  # the names of the levels that labelled the groups
    periods: dict[str, Any] | None = None  # the name of their level, and each one's time
    change: dict[str, Any] | None = None  # of a table of changes: its start, end, and if relative
    calls: list[str] | None = None  # that made its rows, as Python

    @property
    def name(self) -> str | None:
        """The target's name, if there is only one."""
        return self.target if isinstance(self.target, str) else None

    @property
    def definition(self) -> str:
        """The definition of a single target, or nothing."""
        return self.definitions.get(self.name or "", "")

    @property
    def change_words(self) -> str:
        """What a table of changes holds, such as "change from 2015 to 2020"."""
        if self.change is None:
            return "change"
        kind = "relative change" if self.change["relative"] else "change"
        return f"{kind} from {self.change['start']} to {self.change['end']}"

    @property
    def may_publish(self) -> bool:
        """Whether the table passed its checks, or holds direct estimates, which have none."""
        if self.findings is None:
            return self.direct_from is not None
        return not any(finding.fails for finding in self.findings)

    def describes(self, table: pd.DataFrame) -> bool:
        """Tell whether every row is exactly as it was checked, as far as the record can say."""
        return not self.rows or bool(rows_in(table, list(self.rows.values())).all())

    def with_findings(self, *findings: Finding) -> "TableRecord":
        """Add findings to the verdict."""
        return replace(self, findings=tuple(dict.fromkeys([*(self.findings or ()), *findings])))

    def without_microdata(self) -> "TableRecord":
        """Leave out all that names single units."""
        findings = self.findings
        if findings is not None:
            findings = tuple(replace(finding, units="") for finding in findings)
        note = self.note
        if self.set_aside:  # the analyst's note lists them, and the readers' do not
            note = " ".join(dict.fromkeys(text for texts in self.notes.values() for text in texts))
        return replace(self, findings=findings, note=note, set_aside=None)

    def attach(self, table: pd.DataFrame) -> pd.DataFrame:
        """Return the table with this record in place of any other. The user's attrs stay."""
        values: dict[str, Any] = asdict(replace(self, findings=None))
        if self.error_cut is not None:
            values["error_cut"] = str(self.error_cut)  # as text, since JSON has no infinity
        values["verdict"] = None if self.findings is None else _verdict_values(self.findings)
        result = table.copy(deep=False)
        result.attrs = {key: value for key, value in table.attrs.items() if key not in values}
        result.attrs.update({key: value for key, value in values.items() if value is not None})
        return result


def _verdict_values(findings: tuple[Finding, ...]) -> dict[str, Any]:
    """Return the verdict as plain values, for ``attrs``."""
    passed = [asdict(finding) for finding in findings if finding.result == "passed"]
    return {
        "ok": not any(finding.fails for finding in findings),
        "findings": [asdict(finding) for finding in findings if finding.result != "passed"],
        # As one text, since pandas copies every value of attrs in each operation.
        "passed": json.dumps(passed),
    }


def stored_record(table: pd.DataFrame | pd.Series) -> TableRecord:
    """Read a table's record, without asking whether it still describes the rows."""
    attrs = table.attrs
    names = [record_field.name for record_field in fields(TableRecord)]
    values = {name: attrs[name] for name in names if name in attrs}
    if "error_cut" in values:
        values["error_cut"] = float(values["error_cut"])
    values["findings"] = None
    verdict = attrs.get("verdict")
    if verdict:
        listed = [*verdict["findings"], *json.loads(verdict.get("passed", "[]"))]
        values["findings"] = tuple(Finding(**entry) for entry in listed)
    return TableRecord(**values)


def record_of(table: pd.DataFrame) -> TableRecord:
    """Read a table's record. pandas keeps it through edits, but the verdict is not for those."""
    record = stored_record(table)
    if record.describes(table) or is_rounded(table):  # only the fit can check rounded numbers
        return record
    return record.with_findings(CHANGED)


def digests_by_target(table: pd.DataFrame, record: TableRecord) -> dict[str, str]:
    """Digest the rows of a table that has just been made."""
    if record.name is not None:
        return {record.name: digest_of_rows(table)}
    return {name: digest_of_rows(table.loc[name]) for name in record.target or ()}


def is_indexed_by_target(table: pd.DataFrame, record: TableRecord | None = None) -> bool:
    """Tell whether the index's first level names targets. Several levels may all name groups.

    This goes by the table's record, unless another is given.
    """
    index = table.index
    if index.nlevels == 1:
        return False
    first_name = index.names[0]
    if first_name == TARGET_LEVEL:
        return True
    record = record or stored_record(table)
    targets = record.target if isinstance(record.target, list) else []
    if record.by is None:  # pd.concat of a dict leaves its keys' level without a name
        return first_name is None or bool(targets)
    if first_name in record.by:
        return False
    has_further_level = index.nlevels > len(record.by)
    return has_further_level or set(map(str, index.unique(0))) <= set(targets)


def target_of_rows(table: pd.DataFrame) -> pd.Index:
    """Name each row's target, as `tables_by_target` does."""
    if is_indexed_by_target(table):
        return table.index.get_level_values(0).map(str)
    return pd.Index([_single_name(table, record_of(table))] * len(table))


def rows_by_target(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split a table that is indexed first by target."""
    return {str(name): table.loc[name] for name in table.index.unique(0)}


def tables_by_target(table: pd.DataFrame) -> dict[str, pd.DataFrame]:
    """Split a table of one target or several. Each part keeps the whole one's verdict."""
    record = record_of(table)
    if is_indexed_by_target(table):
        parts = rows_by_target(table)
    else:
        parts = {_single_name(table, record): table}
    return {name: replace(record, target=name).attach(part) for name, part in parts.items()}


def _single_name(table: pd.DataFrame, record: TableRecord) -> str:
    """Name a table's one target, which may have been selected from several."""
    if record.name is not None:
        return record.name
    for name, digest in (record.rows or {}).items():
        if rows_in(table, [digest]).all():
            return name
    return "estimate"
