"""What one check found. A table of estimates carries these."""

import math
from dataclasses import dataclass, replace


@dataclass(frozen=True)
class Finding:
    """One check's result. That of a check which passed has only its figure."""

    check: str
    seen: str  # what the check found; empty if it has nothing to say
    effect: str  # what that means for the estimates
    advice: str = ""
    units: str = ""  # what it says of single units, which is microdata
    target: str = ""  # empty if it bears on every one
    fails: bool = True  # otherwise it passed, perhaps with a remark
    ran: bool = True  # a check that could not run fails too
    measure: str = ""  # what the figure is
    figure: float | None = None
    limit: float | None = None

    @classmethod
    def passed(cls, check: str, measure: str, figure: float, limit: float) -> "Finding":
        """Record a check that has nothing to say."""
        return cls(check, "", "", fails=False).measured(measure, figure, limit)

    def measured(self, measure: str, figure: float, limit: float) -> "Finding":
        """Add the figure, as a plain number that JSON can hold."""
        finite_figure = float(figure) if math.isfinite(figure) else None
        return replace(self, measure=measure, figure=finite_figure, limit=float(limit))

    @property
    def result(self) -> str:
        """One of ``passed``, ``remark``, ``failed`` and ``not run``."""
        if not self.ran:
            return "not run"
        if self.fails:
            return "failed"
        return "remark" if self.seen else "passed"

    @property
    def text(self) -> str:
        """The finding in words."""
        return " ".join(filter(None, [self.seen, self.units, self.effect, self.advice]))
