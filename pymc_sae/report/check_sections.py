"""What the report shows of the checks."""

from collections.abc import Mapping
from typing import Any

import pandas as pd

from pymc_sae._runtime.present.display import words_of
from pymc_sae._runtime.present.text import figure
from pymc_sae.diagnostics.verdict.reading import Verdict
from pymc_sae.publishing.parameters import without_internal_names
from pymc_sae.publishing.release import Release
from pymc_sae.publishing.tables import check_title
from pymc_sae.report.change_sections import ChangeSection
from pymc_sae.report.numbers import MISSING
from pymc_sae.report.target_sections import Section


def _for_readers(release: Release, text: str) -> str:
    naming = release.policy.naming
    return without_internal_names(release.run, naming, naming.reworded(text))


def _points(
    release: Release, findings: pd.DataFrame, titles: Mapping[str, str], *, fails: bool
) -> list[dict[str, str]]:
    """Word the findings for a reader, each once, after the titles of the tables it bears on."""
    subjects: dict[tuple[str, str], list[str]] = {}
    for row in findings.itertuples():
        if row.fails == fails and row.seen:
            text = " ".join(filter(None, [row.seen, row.units, row.effect]))
            of_text = subjects.setdefault((text, row.advice), [])
            if row.target and len(titles) > 1:
                of_text.append(titles.get(row.target, row.target))
    return [
        {
            "text": (f"{'; '.join(named)}: " if named else "") + _for_readers(release, text),
            "advice": without_internal_names(release.run, release.policy.naming, advice),
        }
        for (text, advice), named in subjects.items()
    ]


def _check_rows(
    release: Release, findings: pd.DataFrame, titles: Mapping[str, str]
) -> list[dict[str, Any]]:
    """List every check, with its figure and its limit."""
    return [
        {
            "words": [
                titles.get(row.target, row.target) or "All",
                check_title(release.run, row.check),
            ],
            "measure": row.measure,
            "numbers": [
                MISSING if pd.isna(value) else figure(value, beside=row.figure - row.limit)
                for value in (row.figure, row.limit)
            ],
            "result": row.result,
        }
        for row in findings.itertuples()
    ]


def _checks(release: Release, findings: pd.DataFrame, titles: Mapping[str, str]) -> dict[str, Any]:
    return {
        "failures": _points(release, findings, titles, fails=True),
        "remarks": _points(release, findings, titles, fails=False),
        "rows": _check_rows(release, findings, titles),
    }


def checks_of_estimates(release: Release, sections: list[Section]) -> dict[str, Any]:
    """Gather the failures, the remarks and the table of all checks."""
    titles = {section.subject: section.heading for section in sections}
    return _checks(release, release.verdict.table, titles)


def _further_findings(verdict: Verdict, earlier: Verdict) -> pd.DataFrame:
    is_repeated = pd.concat([earlier.table, verdict.table]).duplicated().to_numpy()
    return verdict.table[~is_repeated[len(earlier.table) :]]


def checks_of_changes(release: Release, sections: list[ChangeSection]) -> dict[str, Any] | None:
    """Gather the same for any changes, with their verdict. No finding on the levels is repeated."""
    verdict = release.verdict_on_changes
    if verdict is None:
        return None
    titles = {section.subject: section.title for section in sections}
    checks = _checks(release, _further_findings(verdict, release.verdict), titles)
    return checks | {"passed": verdict.ok, "verdict": words_of(verdict)[0]}
