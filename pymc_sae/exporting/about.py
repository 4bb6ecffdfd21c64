"""The sheet About: what a workbook holds, how that was checked, and how to make it again."""

from collections.abc import Iterable, Mapping

import pandas as pd

from pymc_sae._runtime.present.display import words_of
from pymc_sae._runtime.present.text import figure
from pymc_sae.describing import provenance
from pymc_sae.diagnostics.verdict.reading import Verdict
from pymc_sae.estimation.results.record import TableRecord, record_of
from pymc_sae.fitting import Fit
from pymc_sae.publishing.naming import Naming
from pymc_sae.publishing.release import Release, subject_at
from pymc_sae.publishing.repeating import Repetition, versions_used
from pymc_sae.publishing.tables import check_title
from pymc_sae.sampling.run import Run, require_fit

_MOST_CELL_CHARACTERS = 32_000  # Excel cuts a text that is much longer
_WITHHELD = "Suppressed values are left blank, and so are their direct estimates and their changes."


def _checks_in_words(run: Run, verdict: Verdict) -> dict[str, str]:
    lines = {}
    for number, row in enumerate(verdict.table.itertuples(), 1):
        text = f"{row.target or 'all'}, {check_title(run, row.check)}: {row.result}."
        if not pd.isna(row.figure):
            margin = row.figure - row.limit  # both get the digits that tell them apart
            observed = figure(row.figure, margin)
            limit = figure(row.limit, margin)
            text += f" The {row.measure} is {observed}, and the limit {limit}."
        lines[f"Check {number}"] = text
    return lines


def _listed(texts: Iterable[str], separator: str) -> str:
    return separator.join(dict.fromkeys(filter(None, texts)))


def _by_level(item: str, texts: Mapping[str, str]) -> dict[str, str]:
    """Give one line if all the levels have the same text, and else a line for each."""
    if len(set(texts.values())) == 1:
        return {item: next(iter(texts.values()))}
    return {subject_at(level, item): text for level, text in texts.items()}


def _target_names(record: TableRecord) -> list[str]:
    return [record.target] if isinstance(record.target, str) else record.target or []


def _about_tables(
    naming: Naming, tables: Mapping[str, pd.DataFrame], verdict: Verdict
) -> dict[str, str]:
    """Describe the tables of each level, after their verdict."""
    heading, points = words_of(verdict)
    records = {level: record_of(table) for level, table in tables.items()}
    definitions = [pair for record in records.values() for pair in record.definitions.items()]
    intervals = {
        level: f"{100 * record.ci_prob:g}%, equal-tailed" if record.ci_prob else ""
        for level, record in records.items()
    }
    return {
        "Title": naming.title or "",
        "Verdict": heading,
        **{f"Finding {number}": point for number, point in enumerate(points, 1)},
        "Target": _listed(
            (name for each in records.values() for name in _target_names(each)), ", "
        ),
        "Definitions": _listed(
            (f"{name}: {text}" for name, text in definitions if name != text), "; "
        ),
        "Levels": _listed(map(naming.label, records), ", "),
        "Population": naming.who_is_counted,
        "Variables": "; ".join(f"{name}: {label}" for name, label in naming.variables.items()),
        **_by_level("Intervals", intervals),
        **_by_level("Note", {level: record.note for level, record in records.items()}),
    }


def _about_fit(fit: Fit) -> dict[str, str]:
    run = require_fit(fit)
    return {**provenance(run), **versions_used(run), "Convergence": fit.diagnostics.verdict}


def _change_columns(changes: Mapping[str, pd.DataFrame]) -> dict[str, str]:
    explanations = {
        level: (
            f"The estimate is the {record_of(table).change_words}. The columns start and end are "
            "the two periods' estimates, and p_increase is the chance of a rise."
        )
        for level, table in changes.items()
    }
    return _by_level("Changes", explanations)


def about_changes(
    fit: Fit, naming: Naming, changes: Mapping[str, pd.DataFrame], verdict: Verdict
) -> dict[str, str]:
    """Describe a workbook that holds only changes."""
    return {
        **_about_tables(naming, changes, verdict),
        **_change_columns(changes),
        **_about_fit(fit),
        **_checks_in_words(require_fit(fit), verdict),
    }


def _flags_and_gains(release: Release) -> dict[str, str]:
    rules = {}
    gains = {}
    for level in release.levels:
        for name, rows in level.by_target.items():
            rules[name] = release.policy.rule.limits(rows.table).words
            if gain := rows.gain:
                has_passed = record_of(rows.table).may_publish
                gains[f"Gain for {subject_at(level.name, name)}"] = gain.words(has_passed)
    return {
        **_by_level("Flags", rules),
        "Withheld": _WITHHELD if release.policy.withholds else "",
        "Agreement of the levels": " ".join(release.disagreements),
        **gains,
    }


def about_release(release: Release, of_sheets: Mapping[str, str]) -> dict[str, str]:
    """Describe a release, with some remarks on its sheets."""
    tables = {level.name: level.table for level in release.levels}
    about = _about_tables(release.policy.naming, tables, release.verdict)
    about |= _flags_and_gains(release)
    if release.verdict_on_changes is not None:
        notes = {level: record_of(table).note for level, table in release.changes.items()}
        about |= _change_columns(release.changes)
        about |= _by_level("Note on the changes", notes)
        about["Verdict on the changes"] = words_of(release.verdict_on_changes)[0]
    about |= _about_fit(release.fit)
    return {**about, **of_sheets, **_checks_in_words(release.run, release.verdict)}


def _rows_of_code(item: str, text: str) -> list[tuple[str, str]]:
    """Give each line a row, so that the column can be copied into a file."""
    return [(item, line) for line in text.splitlines() if line]


def about_sheet(about: Mapping[str, str], repetition: Repetition) -> pd.DataFrame:
    """Lay out some lines, and then the record of how to repeat the work."""
    rows = [(item, text) for item, text in about.items() if text]
    rows += [
        (f"Input: {each.role}", f"{each.name}, SHA-256 {each.digest}") for each in repetition.inputs
    ]
    rows += _rows_of_code("Job", repetition.job) + _rows_of_code("Python", repetition.python)
    cut_rows = [
        (f"{item}, continued" if start else item, text[start : start + _MOST_CELL_CHARACTERS])
        for item, text in rows
        for start in range(0, len(text), _MOST_CELL_CHARACTERS)
    ]
    return pd.DataFrame(cut_rows, columns=["item", "value"]).set_index("item")
