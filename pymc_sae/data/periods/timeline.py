"""The periods that tables name, in their order."""

from dataclasses import dataclass
from datetime import date
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.periods.times import times_of
from pymc_sae.errors import DataError
from pymc_sae.tables.labels import LabelMatcher, factorize, label_index, label_text
from pymc_sae.tables.source import Source


class PeriodColumn(NamedTuple):
    """One table's column of periods."""

    labels: list[Any]
    stated_order: dict[str, float]  # by label: its place in an ordered category, or its code

    @classmethod
    def read(cls, source: Source, name: str) -> "PeriodColumn":
        """Find the labels, a chunk at a time. Missing ones are for the table's reader to refuse."""
        name = source.find(name)
        labels: dict[str, Any] = {}
        stated_order: dict[str, float] = {}
        for frame in source.frames([name]):
            column = frame[name]
            labels |= {label_text(label): label for label in factorize(column)[1]}
            if isinstance(column.dtype, pd.CategoricalDtype) and column.dtype.ordered:
                stated_order = {label_text(each): k for k, each in enumerate(column.cat.categories)}
        value_labels = source.value_labels(name)
        if value_labels is not None and not any(isinstance(c, str) for c in value_labels.shown):
            stated_order = {text: float(code) for code, text in value_labels.shown.items()}
        return cls(list(labels.values()), stated_order)


def period_index(labels: list[Any], name: str) -> pd.Index:
    """Make the index that results show. Dates and pandas periods keep their type."""
    if all(isinstance(label, date) for label in labels):
        return pd.DatetimeIndex(labels, name=name)
    if all(isinstance(label, pd.Period) for label in labels):
        return pd.Index(labels, name=name)
    return label_index(labels, name)


def period_text(label: Any) -> str:
    """Write a period for people. A date has no time of day."""
    return label_text(label).removesuffix(" 00:00:00")


def find_periods(known: list[Any], wanted: list[Any], where: str) -> Ints:
    """Give the positions of some periods, or -1. They may be spelt otherwise, as dates can be."""
    positions = LabelMatcher(known).positions(wanted, where)
    for k in np.flatnonzero(positions < 0):
        times = times_of([label_text(label) for label in (*known, wanted[k])])
        if times is not None and times[-1] in times[:-1]:
            positions[k] = np.argmax(times[:-1] == times[-1])
    return positions


def _times(column: PeriodColumn, name: str, title: str) -> Floats:
    """Go by what the labels say, unless that is against an order which the table states."""
    texts = list(map(label_text, column.labels))
    times = times_of(texts)
    if all(text in column.stated_order for text in texts):
        stated = np.array([column.stated_order[text] for text in texts], float)
        if times is None or not np.array_equal(np.argsort(times), np.argsort(stated)):
            return stated
    if times is None:
        raise DataError(
            f"The order of the periods in column {quoted(name)} of {title} cannot be told: "
            f"{listing(texts)}. Write them all as numbers, as dates such as 2023-01-31, or as "
            "labels such as 2023Q1. An ordered pandas Categorical serves too."
        )
    return times


@dataclass(frozen=True, eq=False)
class Timeline:
    """The labels as the population table spells them, and their times, both in order."""

    labels: list[Any]
    times: Floats

    @classmethod
    def of(cls, column: PeriodColumn, name: str, title: str) -> "Timeline":
        """Put a column's periods in order."""
        if len(column.labels) < 2:
            raise DataError(
                f"Column {quoted(name)} of {title} needs at least two periods, but has "
                f"{listing(column.labels) or 'none'}. For one round, leave period= out."
            )
        times = _times(column, name, title)
        order = np.argsort(times, kind="stable")
        labels = [column.labels[k] for k in order]
        repeated = np.flatnonzero(np.diff(times[order]) == 0)
        if repeated.size:
            first, second = labels[repeated[0] : repeated[0] + 2]
            raise DataError(
                f"Column {quoted(name)} of {title} has {quoted(first)} and {quoted(second)}, which "
                "are the same time. Spell them alike."
            )
        return cls(labels, times[order])


def with_dates_as_text(table: pd.DataFrame) -> pd.DataFrame:
    """Write the periods that label a table for people, if they are dates."""
    for level in range(table.index.nlevels):
        if isinstance(table.index.get_level_values(level), pd.DatetimeIndex):
            table = table.rename(
                index=period_text, level=level if table.index.nlevels > 1 else None
            )
    return table
