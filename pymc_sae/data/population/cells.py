"""Checks on a census that is a table of cells, or that looks like one."""

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.constants.data_checks import (
    FEWEST_UNITS_PER_CLASSIFYING_VALUE,
    LARGEST_USUAL_MEAN_CENSUS_WEIGHT,
    MOST_CLASSIFYING_VALUES,
)
from pymc_sae.data.population.census import Census, typed_numbers
from pymc_sae.data.sample.reading import Sample
from pymc_sae.errors import DataError
from pymc_sae.tables.compound import joined_labels
from pymc_sae.tables.labels import label_text

_MOST_CELLS_NAMED = 3


def _classifying_columns(typed: pd.DataFrame) -> list[str]:
    """List the covariates that divide the population into cells."""
    most_values = min(MOST_CLASSIFYING_VALUES, len(typed) // FEWEST_UNITS_PER_CLASSIFYING_VALUE)
    return [
        str(name)
        for name, column in typed.items()
        if isinstance(column.dtype, pd.CategoricalDtype) or column.nunique() <= most_values
    ]


def _cell_keys(area: Ints, typed: pd.DataFrame) -> pd.Series:
    """Hash each row's area and covariates. Digits that files may round away are left out."""
    numbers = pd.DataFrame(typed_numbers(typed).astype(np.float32))
    return pd.util.hash_pandas_object(numbers.assign(area=area.astype(np.int64)), index=False)


def _cell_in_words(census: Census, area: int, covariates: pd.Series) -> str:
    values = [f"{name} {label_text(value)}" for name, value in covariates.items()]
    return f"({', '.join([quoted(census.decoder.area.labels[area]), *values])})"


def refuse_units_without_a_cell(census: Census, sample: Sample, unit_area: Ints) -> None:
    """Refuse a table that has no row, even with a count of 0, for some sampled unit's cell."""
    decoder = census.decoder
    columns = _classifying_columns(sample.typed)
    sampled_cells = _cell_keys(unit_area, sample.typed[columns])
    area_of_text = {label_text(label): area for area, label in enumerate(decoder.area.labels)}

    has_cell = np.zeros(len(unit_area), bool)
    for frame in census.source.frames(decoder.names):
        codes, labels = joined_labels(frame, decoder.area.names, decoder.title)
        area = np.array([area_of_text.get(label_text(label), -1) for label in labels], int)[codes]
        typed = decoder.covariates.read(frame, allow_unseen=True)
        has_cell |= sampled_cells.isin(_cell_keys(area, typed[columns])).to_numpy()
    if has_cell.all():
        return

    rows = np.flatnonzero(~has_cell)
    first_of_each_cell = rows[~sampled_cells.iloc[rows].duplicated().to_numpy()]
    cells = [
        _cell_in_words(census, unit_area[row], sample.typed[columns].iloc[row])
        for row in first_of_each_cell
    ]
    raise DataError(
        f"There is no cell in {decoder.title} for {counted(len(rows), 'sampled unit')} (row "
        f"{listing(sample.frame.index[rows], _MOST_CELLS_NAMED)}). It lacks "
        f"{listing(cells, _MOST_CELLS_NAMED, quote=False)}. Code the covariates alike in both "
        "tables, or add those cells. A cell in which the census found nobody has a count of 0."
    )


def notice_weights_like_counts(census: Census) -> None:
    """Warn of census weights that are so large that the rows may be cells."""
    weight = census.decoder.weight
    if weight is None or census.decoder.count or census.links:
        return
    mean_weight = census.masses.sum() / census.sizes.sum()
    if mean_weight > LARGEST_USUAL_MEAN_CENSUS_WEIGHT:
        notify(
            f"The census weights in {quoted(weight.name)} average {mean_weight:,.0f}. Each row is "
            "predicted as one unit, which counts that many times. If a row is a cell of that many "
            "units, the intervals are too long: name the column with count= in place of "
            "census_weights=."
        )
