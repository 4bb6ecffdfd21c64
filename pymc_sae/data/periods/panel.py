"""`Periods`: which place and which period each of a survey's areas is."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats, Ints, sum_by
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.data.observations import ReadOnlyArrays
from pymc_sae.data.periods.timeline import Timeline, find_periods, period_index, period_text
from pymc_sae.errors import DataError
from pymc_sae.tables.compound import joined
from pymc_sae.tables.labels import JOINT, factorize, label_index
from pymc_sae.tables.source import Source


class Jump(NamedTuple):
    """A step from one surveyed period to the next that may be a change of units."""

    before: int  # the periods' positions
    after: int
    seen: str
    is_implausible: bool  # too large to be real


@dataclass(frozen=True, eq=False)
class Periods(ReadOnlyArrays):
    """The areas are sorted by place, in the population table's order, and then by period."""

    labels: pd.Index  # in order, named as the column is
    times: Floats
    is_surveyed: Bools  # any other period is a forecast
    of_area: Ints
    places: pd.Index  # what the user calls the areas
    place_of_area: Ints
    jumps: tuple[Jump, ...] = ()

    @property
    def column(self) -> str:
        """The name of the column of periods."""
        return str(self.labels.name)

    @property
    def texts(self) -> tuple[str, ...]:
        """The periods, for people."""
        return tuple(map(period_text, self.labels))

    @property
    def surveyed(self) -> Ints:
        """The positions of the periods that have a survey."""
        return np.flatnonzero(self.is_surveyed)

    @property
    def words(self) -> str:
        """The periods' number and range, and any forecasts."""
        texts = np.array(self.texts)
        words = f"{counted(len(texts), 'period')} ({self.column}), from {texts[0]} to {texts[-1]}"
        if self.is_surveyed.all():
            return words
        return f"{words}, with no survey in {listing(texts[~self.is_surveyed], quote=False)}"

    @property
    def recorded(self) -> dict[str, Any]:
        """What a table of estimates keeps of them, as plain values."""
        times = dict(zip(self.texts, self.times.tolist(), strict=True))
        return {"column": self.column, "times": times}

    def lasting(self, values: Floats) -> Floats:
        """Give each area its place's mean over the surveyed periods, or over all if it has none."""
        is_surveyed = self.is_surveyed[self.of_area]
        has_surveyed = np.bincount(self.place_of_area, is_surveyed) > 0
        counts = is_surveyed | ~has_surveyed[self.place_of_area]
        weights = counts / np.bincount(self.place_of_area, counts)[self.place_of_area]
        means = sum_by(self.place_of_area, (weights * values.T).T, len(self.places))
        return means[self.place_of_area]

    def position(self, argument: str, label: Any) -> int:
        """Find the period that an argument names."""
        position = int(find_periods(self.labels.tolist(), [label], argument)[0])
        if position < 0:
            raise DataError(
                f"{argument} must be one of the periods, {listing(self.texts, 12, quote=False)}, "
                f"not {quoted(label)}."
            )
        return position


class AreaPeriods(NamedTuple):
    """The place and the period of each of a population table's areas, in the table's order."""

    source: Source
    timeline: Timeline
    columns: list[str]  # those of the places, and last that of the periods
    parts: list[tuple[Any, ...]]  # each area's value in each of them

    def _codes(self) -> tuple[Ints, list[Any], Ints]:
        place, places = factorize(pd.Series([joined(parts[:-1]) for parts in self.parts]))
        written, labels = factorize(pd.Series([parts[-1] for parts in self.parts], dtype=object))
        period = find_periods(self.timeline.labels, labels, self.source.title)[written]
        return place, places, period

    @property
    def order(self) -> Ints:
        """What sorts the areas by place and then by period."""
        place, _, period = self._codes()
        return np.lexsort((period, place))

    def periods(self, is_sampled: Bools) -> Periods:
        """Describe the areas once they are sorted. ``is_sampled`` is in that order too."""
        place, places, period = self._codes()
        order = self.order
        present, of_area = np.unique(period[order], return_inverse=True)
        labels = period_index([self.timeline.labels[k] for k in present], self.columns[-1])
        is_surveyed = np.bincount(of_area, is_sampled) > 0
        if is_surveyed.sum() < 2:
            raise DataError(
                "period= needs a survey in at least two periods, but there is one only in "
                f"{listing(map(period_text, labels[is_surveyed]), quote=False)}. For one round, "
                "leave period= out."
            )
        place_labels = label_index(self.source.as_labels(places), JOINT.join(self.columns[:-1]))
        times = self.timeline.times[present]
        return Periods(labels, times, is_surveyed, of_area, place_labels, place[order])
