"""Flags that say whether an estimate is precise enough to publish."""

import math
from dataclasses import dataclass
from numbers import Real
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arguments import choose
from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae.constants.publication import CAUTION, CAUTION_WIDTH, SUPPRESS, SUPPRESS_WIDTH
from pymc_sae.errors import DataError
from pymc_sae.estimation.results.recognition import recognised
from pymc_sae.estimation.results.record import (
    is_indexed_by_target,
    record_of,
    stored_record,
    tables_by_target,
    target_of_rows,
)
from pymc_sae.estimation.results.summaries import forecast_rows, require_estimates
from pymc_sae.estimation.targets.measures import POVERTY, SHARE

if TYPE_CHECKING:
    from pymc_sae.fitting import Fit

FLAGS = ("publish", "caution", "suppress")
RULES = ("cv", "width")


class _UsualLimit(float):
    """A default that can be told from the same number when the user gives it."""


USUAL_CAUTION: float = _UsualLimit(CAUTION)
USUAL_SUPPRESS: float = _UsualLimit(SUPPRESS)


@dataclass(frozen=True)
class Limits:
    """The imprecision above which one target's estimates get each flag."""

    caution: float
    suppress: float
    whole: float | None = None  # a rate of 100%, if the limits are widths. Else they are CVs

    @property
    def are_widths(self) -> bool:
        """Whether they are of the interval's width, and not of the CV."""
        return self.whole is not None

    def imprecision(self, table: pd.DataFrame) -> Floats:
        """Measure each row. A direct estimate whose units agree by chance may have no measure."""
        cv = table["cv"].to_numpy(float, na_value=np.nan)
        if self.whole is None:
            return cv
        width = (table["upper"] - table["lower"]).to_numpy(float, na_value=np.nan) / self.whole
        return np.where((width == 0) & np.isnan(cv), np.nan, width)

    def flags(self, table: pd.DataFrame, may_publish: Bools | bool = True) -> Any:
        """Flag each row. One that has no measure is suppressed."""
        imprecision = self.imprecision(table)
        conditions = [(imprecision <= self.caution) & may_publish, imprecision <= self.suppress]
        return np.select(conditions, ["publish", "caution"], default="suppress")

    def written(self, limit: float) -> str:
        """Write one of the two limits."""
        return f"{100 * limit:g} points" if self.are_widths else f"{limit:.1%}"

    @property
    def words(self) -> str:
        """The rule, as a clause."""
        measure = "the interval's width" if self.are_widths else "the CV"
        caution, suppress = self.written(self.caution), self.written(self.suppress)
        return f"caution when {measure} is above {caution}, suppress above {suppress}"


def _as_share(width: Any, usual: float) -> Any:
    """Read a limit of width. No width is above 1, so a larger number is in percentage points."""
    if isinstance(width, _UsualLimit):
        return usual
    return width / 100 if isinstance(width, Real) and 1 < float(width) < math.inf else width


def _whole_of_rate(table: pd.DataFrame) -> float | None:
    """Give what 100% is in one target's table, if it holds rates."""
    record = stored_record(table)
    if record.definition.startswith((*POVERTY, SHARE)):  # an early release's table has no rates
        return 1.0
    if record.definition:
        return record.rates.get(record.name or "")
    # The user's own function, or a table that has lost its record, is known only by its values.
    is_beyond = (table["estimate"] < 0) | (table["estimate"] > 1)
    return None if is_beyond.any() else 1.0


def _is_transformed(estimates: pd.DataFrame) -> Any:
    """Mark the rows of theta on a transformed scale, whose CV would change with the currency."""
    scales = stored_record(estimates).scales
    if is_indexed_by_target(estimates):
        return estimates.index.get_level_values(0).isin(list(scales))
    is_transformed = bool(scales) and estimates["cv"].isna().all()
    return np.full(len(estimates), is_transformed)


@dataclass(frozen=True)
class FlagRule:
    """What estimates are flagged by. Under the rule of width, the two limits are for rates."""

    name: str
    caution: float
    suppress: float

    @classmethod
    def checked(cls, rule: Any, caution: Any, suppress: Any) -> "FlagRule":
        """Check the three arguments."""
        name = choose("rule", rule, RULES)
        if name == "width":
            caution = _as_share(caution, CAUTION_WIDTH)
            suppress = _as_share(suppress, SUPPRESS_WIDTH)
        are_numbers = isinstance(caution, Real) and isinstance(suppress, Real)
        if not (are_numbers and 0 < caution <= suppress):
            measure = "CV" if name == "cv" else name
            raise DataError(
                f"The {measure} thresholds need 0 < caution <= suppress, not {caution} and "
                f"{suppress}."
            )
        return cls(name, float(caution), float(suppress))

    def limits(self, table: pd.DataFrame) -> Limits:
        """Give the limits for one target's table."""
        if self.name == "cv":
            return Limits(self.caution, self.suppress)
        whole = _whole_of_rate(table)
        if whole is None:
            return Limits(CAUTION, SUPPRESS)
        return Limits(self.caution, self.suppress, whole)

    def notice_if_unused(self, tables: list[pd.DataFrame]) -> None:
        """Say so if the user has set limits of width, and no target is a rate."""
        if self.name == "cv" or (self.caution, self.suppress) == (CAUTION_WIDTH, SUPPRESS_WIDTH):
            return
        by_target = [rows for table in tables for rows in tables_by_target(table).values()]
        if not any(self.limits(rows).are_widths for rows in by_target):
            notify(
                "No target is a rate, so the limits of width are not used. The flags go by the CV, "
                'with its usual limits. To set those, use rule="cv".'
            )

    def _by_each_targets_limits(self, estimates: pd.DataFrame, may_publish: Bools) -> Any:
        flags = np.full(len(estimates), "suppress")
        targets = target_of_rows(estimates)
        for name, rows in tables_by_target(estimates).items():
            is_of_target = targets == name
            flags[is_of_target] = self.limits(rows).flags(rows, may_publish[is_of_target])
        return flags

    def flags(self, estimates: pd.DataFrame) -> pd.Series:
        """Flag a table of one target or several."""
        may_publish = record_of(estimates).may_publish & ~forecast_rows(estimates)
        if self.name == "cv":  # every target has the same limits
            flags = self.limits(estimates).flags(estimates, may_publish)
        else:
            flags = self._by_each_targets_limits(estimates, may_publish)
        return pd.Series(flags, index=estimates.index, name="flag").mask(_is_transformed(estimates))


def publication_flags(
    estimates: pd.DataFrame,
    *,
    caution: float = USUAL_CAUTION,
    suppress: float = USUAL_SUPPRESS,
    fit: "Fit | None" = None,
    rule: str = "cv",
) -> pd.Series:
    """Flag each estimate as ``publish``, ``caution`` or ``suppress``, by its precision.

    A table that failed its `verdict`, or has lost it, has ``caution`` in place of ``publish``, and
    so has a forecast.
    Theta on a transformed scale gets no flag.

    Parameters
    ----------
    estimates : pandas.DataFrame
        From `Fit.estimates` or `direct`.
    caution, suppress : float
        The CVs above which each flag applies. A missing CV is suppressed. Under the rule of width
        they are widths, by default 0.15 and 0.30, and a number above 1 is in percentage points.
    fit : Fit, optional
        The fit that made the table, as in `verdict`.
    rule : {"cv", "width"}
        ``"width"`` flags a rate by the width of its interval, since a small rate has a large CV
        however well it is known. Any other target is then flagged by its CV, at the usual limits.

    Returns
    -------
    pandas.Series
        On the index of ``estimates``.
    """
    flag_rule = FlagRule.checked(rule, caution, suppress)
    estimates = require_estimates(estimates)
    if fit is not None:
        estimates = recognised(fit, estimates)
    flag_rule.notice_if_unused([estimates])
    return flag_rule.flags(estimates)
