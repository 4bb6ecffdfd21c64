"""Reading the columns that name groups, from the census and from the sample."""

from typing import Any, NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.population.census import Census, LabelColumn, add_in_order
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.tables.labels import LabelMatcher, complete_labels


def sample_groups(data: Survey, by: str, labels: list[Any]) -> Ints | None:
    """Read the groups from the sample's own column, when no key links it to the census."""
    source, kept_rows = data.sample_source
    if not source.has(by):
        return None
    source.check_unchanged()
    column = source.read([source.find(by)]).iloc[kept_rows, 0]
    codes, sample_labels = complete_labels(column, source.title)
    positions = LabelMatcher(labels).positions(sample_labels, source.title)
    absent = [
        label for label, position in zip(sample_labels, positions, strict=True) if position < 0
    ]
    if absent:
        raise DataError(
            f"Column {quoted(by)} has {listing(absent)} in the sample but not in the census."
        )
    return positions[codes]


class CensusTally(NamedTuple):
    """What one pass over a census's grouping column finds."""

    size: Floats  # of each group
    mass: Floats
    exposure: Floats | None
    of_area: Ints | None  # None if any area has more than one group
    of_linked: Ints  # the group of each sampled unit that is linked to the census


def tally_census(census: Census, column: LabelColumn) -> CensusTally:
    """Read the census once. This also fills in ``column.labels``."""
    decoder = census.decoder
    names = [*decoder.area.names, *column.names, *decoder.size_names]
    lowest_group = np.full(len(census.sizes), census.n_rows)  # in each area
    highest_group = np.full(len(census.sizes), -1)
    linked_rows = census.links.position if census.links else np.empty(0, dtype=int)
    of_linked = np.empty_like(linked_rows)
    sums = np.zeros((2 if decoder.exposure is None else 3, 0))
    first_row = 0
    for frame in census.frames(list(dict.fromkeys(names))):
        area = decoder.area.read(frame)
        group = column.read(frame)
        np.minimum.at(lowest_group, area, group)
        np.maximum.at(highest_group, area, group)
        masses = decoder.masses(frame)
        addends = [decoder.counts(frame), masses]
        exposures = decoder.exposures(frame)
        if exposures is not None:
            addends.append(masses * exposures)
        sums = add_in_order(sums, group, addends, len(column.labels))
        in_frame = (linked_rows >= first_row) & (linked_rows < first_row + len(frame))
        of_linked[in_frame] = group[linked_rows[in_frame] - first_row]
        first_row += len(frame)
    size, mass = sums[:2]
    exposure = None if decoder.exposure is None else sums[2]
    of_area = lowest_group if (lowest_group == highest_group).all() else None
    return CensusTally(size, mass, exposure, of_area, of_linked)
