"""What is wrong with a table of estimates. It is kept on the table as plain values."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, replace
from typing import Any

import pandas as pd

from pymc_sae._runtime.display import Worded
from pymc_sae._runtime.text import notify
from pymc_sae.errors import ConvergenceWarning, DataError, ModelWarning
from pymc_sae.estimation.summaries import require_estimates

CONVERGENCE = "convergence"


@dataclass(frozen=True)
class Finding:
    """One check that did not pass."""

    check: str
    seen: str
    effect: str
    advice: str = ""
    units: str = ""  # what it says of single units, which is microdata
    target: str = ""  # empty if it bears on every one
    fails: bool = True  # otherwise it is a remark

    @property
    def text(self) -> str:
        """The finding in words."""
        return " ".join(filter(None, [self.seen, self.units, self.effect, self.advice]))


class _UnconvergedWarning(ModelWarning, ConvergenceWarning):
    """A failed verdict that a filter for either kind of warning catches."""


@dataclass(frozen=True, eq=False, repr=False)
class Verdict(Worded):
    """Whether a table of estimates passed its checks. Made by `verdict`.

    It prints each finding: what was seen, what that does to the estimates, and what to try next.
    """

    _found: tuple[Finding, ...]

    @property
    def ok(self) -> bool:
        """Whether the table passed."""
        return not any(own.fails for own in self._found)

    @property
    def findings(self) -> tuple[str, ...]:
        """Each reason why the table failed."""
        return tuple(own.text for own in self._found if own.fails)

    @property
    def table(self) -> pd.DataFrame:
        """One row a finding. Those whose ``fails`` is False are too small to matter."""
        columns = ["target", "check", "fails", "seen", "units", "effect", "advice"]
        return pd.DataFrame(map(asdict, self._found), columns=columns)

    def _words(self) -> tuple[str, list[str]]:
        targets: dict[str, list[str]] = {}  # by text, since one fault may bear on many
        for own in sorted(self._found, key=lambda own: not own.fails):
            targets.setdefault(own.text, []).extend(filter(None, [own.target]))
        points = [f"{', '.join(names)}: " * bool(names) + text for text, names in targets.items()]
        if self.ok:
            return "The estimates passed their checks.", points
        return "The estimates failed their checks. Do not publish them as they stand.", points


def as_record(findings: Iterable[Finding]) -> dict[str, Any]:
    """Give what goes in a table's ``attrs["verdict"]``."""
    found = [asdict(own) for own in findings]
    return {"ok": not any(own["fails"] for own in found), "findings": found}


def from_record(record: dict[str, Any], microdata: bool = True) -> tuple[Finding, ...]:
    """Read findings back, with or without what they say of single units."""
    found = (Finding(**own) for own in record["findings"])
    return tuple(own if microdata else replace(own, units="") for own in found)


def warn_if_failed(findings: Iterable[Finding]) -> None:
    """Give one warning for all that failed."""
    if failed := tuple(own for own in findings if own.fails):
        unconverged = any(own.check == CONVERGENCE for own in failed)
        notify(repr(Verdict(failed)), _UnconvergedWarning if unconverged else ModelWarning)


def verdict(estimates: pd.DataFrame) -> Verdict:
    """Give the verdict that `Fit.estimates` left on a table.

    Parameters
    ----------
    estimates : pandas.DataFrame
        From `Fit.estimates`, or some of its rows.

    Returns
    -------
    Verdict
        With ``ok``, ``findings`` and ``table``.
    """
    if "verdict" not in require_estimates(estimates).attrs:
        raise DataError(
            "This table has no verdict. Those from Fit.estimates have one, but pandas drops it "
            "when tables are merged or written as CSV."
        )
    return Verdict(from_record(estimates.attrs["verdict"]))
