"""Columns that a term reads beyond the formula's, from the sample and from the population."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.tables.columns import NumberColumn, describe_gaps, require_positive
from pymc_sae.tables.labels import LabelMatcher, complete_labels, label_text, refuse_lookalikes
from pymc_sae.tables.source import FrameSource, Source


@dataclass(frozen=True)
class AddedColumn:
    """A column of numbers, or of labels, which are read as their positions in ``levels``."""

    name: str
    levels: tuple[str, ...] | None = None
    positive: bool = False


class ColumnReader:
    """Reads an added column from one table, the same way in every chunk."""

    def __init__(self, source: Source, column: AddedColumn) -> None:
        self.name = source.find(column.name)
        self._title = source.title
        self._column = column
        self._numbers = NumberColumn.of(source, self.name) if column.levels is None else None
        self._matcher = LabelMatcher(column.levels or ())

    def read(self, frame: pd.DataFrame) -> Floats:
        """Return every row's value, or refuse the rows that have none."""
        if self._numbers is None:
            return self._positions(frame)
        values = self._numbers.read(frame, ", or put the column in the formula if it is a category")
        is_missing = ~np.isfinite(values)
        if is_missing.any():
            account = describe_gaps({self.name: list(frame.index[is_missing])})
            raise DataError(f"In {self._title}, {account}. The column is in use, so fill them in.")
        if self._column.positive:
            require_positive(values, frame.index, self.name, self._title, "row")
        return values

    def _positions(self, frame: pd.DataFrame) -> Floats:
        codes, labels = complete_labels(frame[self.name], self._title)
        positions = self._matcher.positions(labels, self._title)
        absent = [labels[code] for code in np.flatnonzero(positions < 0)]
        if absent:
            raise DataError(
                f"Column {quoted(self.name)} of {self._title} has {listing(absent)}, which the "
                "population lacks. Correct the labels."
            )
        return positions[codes].astype(float)


def population_source(survey: Survey) -> Source:
    """Return the census, or the table of means."""
    if survey.census is not None:
        survey.census.source.check_unchanged()
        return survey.census.source
    if survey.has_census:
        raise DataError(
            "This needs the census, which a saved fit does not hold. Use data from sae.prepare."
        )
    table = pd.DataFrame(survey.areas.groupings, index=survey.areas.labels, dtype=object)
    return FrameSource(table, survey.table_title)


def population_frames(survey: Survey, names: list[str]) -> Iterator[pd.DataFrame]:
    """Yield some columns of the table of means, or of the census's rows that hold units."""
    source = population_source(survey)
    return source.frames(names) if survey.census is None else survey.census.frames(names)


def population_levels(survey: Survey, name: str) -> tuple[str, ...]:
    """List a column's labels in the population, sorted."""
    source = population_source(survey)
    column = source.find(name)
    levels: set[str] = set()
    for frame in population_frames(survey, [column]):
        _, labels = complete_labels(frame[column], source.title)
        levels.update(map(label_text, labels))
    refuse_lookalikes(levels, name, source.title)
    return tuple(sorted(levels))


def sample_values(survey: Survey, column: AddedColumn) -> Floats:
    """Read a column for the sampled units, or for the areas that have an estimate."""
    if survey.is_area_level:
        table = population_source(survey)
        reader = ColumnReader(table, column)
        return reader.read(table.read([reader.name]))[survey.observations.area]
    if survey.sample_source is None:
        raise DataError(
            f"A saved fit does not hold the column {quoted(column.name)}. Use data from "
            "sae.prepare."
        )
    source, kept = survey.sample_source
    source.check_unchanged()
    reader = ColumnReader(source, column)
    values = reader.read(source.read([reader.name]).iloc[kept])
    if column.levels is not None and not survey.has_census:
        _require_area_level(survey, column, values)
    return values


def _require_area_level(survey: Survey, column: AddedColumn, unit_values: Floats) -> None:
    """Refuse labels that are not those of the units' areas in the table of means."""
    table = population_source(survey)
    area_values = ColumnReader(table, column).read(table.read([table.find(column.name)]))
    differs = area_values[survey.units.area] != unit_values
    if differs.any():
        areas = survey.areas.labels[np.unique(survey.units.area[differs])]
        raise DataError(
            f"Column {quoted(column.name)} varies within areas, or differs between the tables, "
            f"in {listing(areas)}. Area means serve only a label that each area has one of; "
            "any other needs census=."
        )
