"""Poverty lines that are read from a column."""

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import quoted
from pymc_sae.data.population.added_columns import (
    AddedColumn,
    ColumnReader,
    population_source,
    sample_values,
)
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.targets.target import Target


def census_line_reader(data: Survey, column: str) -> ColumnReader:
    """Find the column in the census, or in the table of means."""
    return ColumnReader(population_source(data), AddedColumn(column, positive=True))


def sample_lines(data: Survey, target: Target) -> Floats | None:
    """Return each sampled unit's line, from the sample's column or else from the population's."""
    column = target.line_column
    if column is None:
        return None
    if data.sample_source is None or data.sample_source[0].has(column):
        return sample_values(data, AddedColumn(column, positive=True))
    reader = census_line_reader(data, column)
    source = population_source(data)
    lines = np.concatenate([reader.read(frame) for frame in source.frames([reader.name])])
    if data.census is None:
        return lines[data.units.area]
    if data.census.links:
        return lines[data.census.links.position]
    raise DataError(
        f"The sample needs the column {quoted(column)} too, or unit= to link it to the census."
    )
