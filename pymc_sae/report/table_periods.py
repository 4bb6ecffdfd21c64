"""The periods that a table's rows are of. Its summary and its plots show only the latest."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools
from pymc_sae.data.periods.panel import Periods
from pymc_sae.data.periods.timeline import period_text, with_dates_as_text
from pymc_sae.estimation.results.summaries import forecast_rows


@dataclass(frozen=True, eq=False)
class TablePeriods:
    """Periods as text. A table that is not by period has one, whose text is empty."""

    level: int | None  # of the table's index
    of_row: list[str]
    texts: list[str]  # in order
    forecasts: set[str]

    @classmethod
    def of(cls, table: pd.DataFrame, periods: Periods | None) -> "TablePeriods":
        """Read them from the index."""
        if periods is None or periods.column not in table.index.names:
            return cls(None, [""] * len(table), [""], set())
        of_row = table.index.get_level_values(periods.column).map(period_text)
        # Any that the analyst has renamed come last.
        texts = [text for text in dict.fromkeys([*periods.texts, *of_row]) if text in of_row]
        level = list(table.index.names).index(periods.column)
        return cls(level, of_row.tolist(), texts, set(of_row[forecast_rows(table)]))

    @cached_property
    def latest(self) -> str:
        """The last that has a survey, or else the last forecast."""
        surveyed = [text for text in self.texts if text not in self.forecasts]
        return (surveyed or self.texts or [""])[-1]

    @property
    def is_latest(self) -> Bools:
        """Which rows are of that period."""
        return np.array(self.of_row, str) == self.latest

    def in_latest(self, table: pd.DataFrame) -> pd.DataFrame:
        """Keep that period's rows of a table like this one, and leave it out of their labels."""
        rows = with_dates_as_text(table[self.is_latest])
        return rows if self.level is None or rows.index.nlevels == 1 else rows.droplevel(self.level)

    def heading(self, text: str) -> str:
        """Name a period, and mark a forecast."""
        return f"{text} (forecast)" if text in self.forecasts else text
