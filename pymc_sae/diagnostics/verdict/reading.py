"""`Verdict`: what the checks of a table of estimates found."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import TYPE_CHECKING

import pandas as pd

from pymc_sae._runtime.present.display import Worded
from pymc_sae._runtime.present.notices import notify
from pymc_sae.errors import ConvergenceWarning, DataError, ModelWarning
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.results.recognition import recognised
from pymc_sae.estimation.results.record import NO_VERDICT, TableRecord, record_of
from pymc_sae.estimation.results.summaries import require_estimates

if TYPE_CHECKING:
    from pymc_sae.fitting import Fit

CONVERGENCE = "convergence"
_FINDING_COLUMNS = ["target", "check", "fails", "seen", "units", "effect", "advice"]
_OF_DIRECT_ESTIMATES = replace(
    NO_VERDICT,
    seen="These are direct estimates, to which a model's checks do not apply.",
    advice="",
)


class _UnconvergedWarning(ModelWarning, ConvergenceWarning):
    """A failed verdict that a filter for either kind of warning catches."""


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Worded):
    """Whether a table of estimates passed its checks. Made by `verdict`.

    It prints each finding: what was seen, what that does to the estimates, and what to try next.
    """

    _all_findings: tuple[Finding, ...]
    _subject: str = "estimates"

    @property
    def ok(self) -> bool:
        """Whether the table was checked, and passed."""
        return not any(finding.fails for finding in self._all_findings)

    @property
    def findings(self) -> tuple[str, ...]:
        """Each reason why the table did not pass."""
        return tuple(finding.text for finding in self._all_findings if finding.fails)

    @property
    def table(self) -> pd.DataFrame:
        """One row a check, with its ``result``, and a ``measure``'s ``figure`` and ``limit``.

        The result is ``passed``, ``remark`` (a fault too small to matter), ``failed`` or
        ``not run``. ``fails`` is True for the last two.
        """
        rows = ({**asdict(finding), "result": finding.result} for finding in self._all_findings)
        table = pd.DataFrame(
            rows, columns=[*_FINDING_COLUMNS, "result", "measure", "figure", "limit"]
        )
        return table.astype({"figure": float, "limit": float})

    def _points(self) -> list[str]:
        """Give each finding's text once, after the targets that it bears on. Failures are first."""
        targets_by_text: dict[str, list[str]] = {}
        for finding in sorted(self._all_findings, key=lambda finding: not finding.fails):
            if not finding.text:
                continue
            targets = targets_by_text.setdefault(finding.text, [])
            if finding.target:
                targets.append(finding.target)
        return [
            f"{', '.join(targets)}: {text}" if targets else text
            for text, targets in targets_by_text.items()
        ]

    def _words(self) -> tuple[str, list[str]]:
        points = self._points()
        if self.ok:
            return f"The {self._subject} passed their checks.", points
        has_failed = any(finding.result == "failed" for finding in self._all_findings)
        outcome = "failed their checks" if has_failed else "were not checked"
        return f"The {self._subject} {outcome}. Do not publish them as they stand.", points


def findings_of(record: TableRecord) -> tuple[Finding, ...]:
    """Give a record's findings. A missing verdict is never a pass."""
    if record.findings is not None:
        return record.findings
    return (NO_VERDICT if record.direct_from is None else _OF_DIRECT_ESTIMATES,)


def verdict_of(record: TableRecord) -> Verdict:
    """Give a record's verdict."""
    return Verdict(findings_of(record), "changes" if record.change else "estimates")


def warn_if_failed(findings: Iterable[Finding], subject: str = "estimates") -> None:
    """Give one warning for all that failed."""
    failed = tuple(finding for finding in findings if finding.fails)
    if failed:
        unconverged = any(finding.check == CONVERGENCE for finding in failed)
        notify(repr(Verdict(failed, subject)), _UnconvergedWarning if unconverged else ModelWarning)


def verdict(estimates: pd.DataFrame, *, fit: "Fit | None" = None) -> Verdict:
    """Give the verdict that `Fit.estimates` left on a table.

    Parameters
    ----------
    estimates : pandas.DataFrame
        From `Fit.estimates` or `Fit.changes`, or some of its rows.
    fit : Fit, optional
        The fit that made it. It knows its own tables after a join, a merge or a trip through a
        file, which drop the verdict. A table that it does not know is "not checked".

    Returns
    -------
    Verdict
        With ``ok``, ``findings`` and ``table``.

    Raises
    ------
    DataError
        If the table has no verdict, and no fit is given.
    """
    table = require_estimates(estimates, or_changes=True)
    if fit is not None:
        table = recognised(fit, table)
    record = record_of(table)
    if record.findings is None and fit is None:
        raise DataError(
            "This table has no verdict, so it counts as not checked. Those from Fit.estimates have "
            "one, but pandas drops it when tables are joined or written as CSV. Pass fit= too, "
            "since a fit knows its own tables."
        )
    return verdict_of(record)
