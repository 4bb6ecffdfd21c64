"""The groups that ``by=`` asks for."""

import enum
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_sae._runtime.arrays import Floats, Ints, members, sum_by
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.population.census import Census, LabelColumn, add_in_order
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.prediction.streamed import Streamed, Values, multiplied
from pymc_sae.tables.labels import (
    LabelMatcher,
    complete_labels,
    label_index,
    loose_name,
    refuse_lookalikes,
)
from pymc_sae.tables.source import FrameSource


class _Overall(enum.Enum):
    OVERALL = "overall"

    def __repr__(self) -> str:
        return "OVERALL"


OVERALL = _Overall.OVERALL
"""Pass as ``by=`` for one estimate of the whole population."""

By = str | _Overall | None


@dataclass(frozen=True)
class Grouping:
    """Groups of whole areas, or groups of census units that cut across areas."""

    labels: pd.Index
    n: Ints  # sampled units
    size: Floats  # population units
    mass: Floats  # the sum of census weights, or the size
    of_area: Ints | None  # each area's group; None when the groups cut across areas
    # For groups that cut across areas: the census's column, and each sampled unit's group.
    column: LabelColumn | None = None
    of_sample: Ints | None = None

    def of_units(self, data: Survey) -> Ints:
        """Return each sampled unit's group."""
        if self.of_area is not None:
            return self.of_area[data.units.area]
        if self.of_sample is None:
            raise DataError(f"The sample needs the column {quoted(self.labels.name)} too.")
        return self.of_sample

    def whole_areas(self, purpose: str) -> Ints:
        """Return each area's group, for what is defined on whole areas alone."""
        if self.of_area is None:
            raise DataError(
                f"{purpose} needs groups of whole areas, but {quoted(self.labels.name)} varies "
                "within areas. Use a column such as the province."
            )
        return self.of_area

    def combine(self, values: Values, weights: Floats | None) -> Floats:
        """Take the weighted means of areas' values (last axis), or without weights their sums."""
        assert self.of_area is not None
        if isinstance(values, Streamed):
            n_areas = len(self.of_area)
            if weights is None:
                area_shares = np.ones(n_areas)
            else:
                area_shares = weights / np.bincount(self.of_area, weights)[self.of_area]
            areas_to_groups = sparse.csr_array(
                (area_shares, (np.arange(n_areas), self.of_area)), (n_areas, len(self.labels))
            )
            return multiplied(values, areas_to_groups)
        combined = np.empty((*values.shape[:-1], len(self.labels)))
        for group, areas in enumerate(members(self.of_area, len(self.labels))):
            shares = 1.0 if weights is None else weights[areas] / weights[areas].sum()
            combined[..., group] = (values[..., areas] * shares).sum(axis=-1)
        return combined

    def overall_weights(self, is_total: bool) -> Floats:
        """Return two columns that combine the groups: all of them, and the sampled ones alone."""
        total_mass = self.mass.sum()
        sampled_mass = self.mass * (self.n > 0)
        shares = np.column_stack([self.mass / total_mass, sampled_mass / (sampled_mass.sum() or 1)])
        return shares * total_mass / self.mass[:, None] if is_total else shares


def require_sizes(data: Survey, purpose: str) -> None:
    """Refuse what cannot be done without population sizes."""
    if np.isnan(data.areas.size).any():
        raise DataError(
            f"{purpose} needs each area's population size. Name its column with size= in prepare "
            "(--size on the command line)."
        )


def require_census(data: Survey, purpose: str) -> Census:
    """Return the census, or say how to supply one."""
    if data.census is not None:
        data.census.source.check_unchanged()
        return data.census
    if data.has_census:
        raise DataError(
            f"{purpose} needs the census, which a saved fit does not hold. Load the fit with "
            "sae.load(path, data=...), giving the data that it was fitted to (--sample and "
            "--census on the command line)."
        )
    raise DataError(
        f"{purpose} needs a census, since area means do not give each unit's covariates. Pass "
        "census= to prepare in place of means= (--census on the command line)."
    )


def _of_whole_areas(data: Survey, labels: pd.Index, of_area: Ints) -> Grouping:
    """Return the groups that ``of_area`` puts the areas in."""
    areas = data.areas
    n = sum_by(of_area, areas.n.astype(float), len(labels)).astype(int)
    size = sum_by(of_area, areas.size, len(labels))
    mass = sum_by(of_area, areas.mass, len(labels))
    return Grouping(labels, n, size, mass, of_area)


def _from_areas(data: Survey, by: str) -> Grouping:
    """Group by a column that has one value an area."""
    table = pd.DataFrame(data.areas.groupings, index=data.areas.labels, dtype=object)
    source = FrameSource(table, "the census" if data.has_census else "the means table")
    codes, labels = complete_labels(table[source.find(by)], source.title)
    refuse_lookalikes(labels, by, source.title)
    return _of_whole_areas(data, label_index(labels, by), codes)


def _sample_groups(data: Survey, by: str, labels: list[Any]) -> Ints | None:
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


class _CensusTally(NamedTuple):
    """What one pass over a census's grouping column finds."""

    size: Floats  # of each group
    mass: Floats
    of_area: Ints | None  # None if any area has more than one group
    of_linked: Ints  # the group of each sampled unit that is linked to the census


def _tally_census(census: Census, column: LabelColumn) -> _CensusTally:
    """Read the census once. This also fills in ``column.labels``."""
    decoder = census.decoder
    names = [*decoder.area.names, *column.names, *decoder.size_names]
    lowest_group = np.full(len(census.sizes), census.n_rows)  # in each area
    highest_group = np.full(len(census.sizes), -1)
    linked_rows = census.links.position if census.links else np.empty(0, dtype=int)
    of_linked = np.empty_like(linked_rows)
    size_and_mass = np.zeros((2, 0))
    first_row = 0
    for frame in census.frames(list(dict.fromkeys(names))):
        area = decoder.area.read(frame)
        group = column.read(frame)
        np.minimum.at(lowest_group, area, group)
        np.maximum.at(highest_group, area, group)
        size_and_mass = add_in_order(
            size_and_mass, group, [decoder.counts(frame), decoder.masses(frame)], len(column.labels)
        )
        in_frame = (linked_rows >= first_row) & (linked_rows < first_row + len(frame))
        of_linked[in_frame] = group[linked_rows[in_frame] - first_row]
        first_row += len(frame)
    size, mass = size_and_mass
    of_area = lowest_group if (lowest_group == highest_group).all() else None
    return _CensusTally(size, mass, of_area, of_linked)


def _from_census(data: Survey, by: str) -> Grouping:
    """Group by a column of the census, which may vary within areas."""
    census = require_census(data, f"Grouping by {quoted(by)}")
    column = LabelColumn(census.source, by)
    tally = _tally_census(census, column)
    refuse_lookalikes(column.labels, by, census.source.title)
    labels = label_index(census.source.as_labels(column.labels), by)
    if tally.of_area is not None:
        return _of_whole_areas(data, labels, tally.of_area)
    of_sample = tally.of_linked if census.links else _sample_groups(data, by, column.labels)
    if of_sample is None:
        n: Any = np.full(len(labels), np.nan)
    else:
        n = np.bincount(of_sample, minlength=len(labels))
    return Grouping(labels, n, tally.size, tally.mass, None, column, of_sample)


def resolve_grouping(data: Survey, by: By) -> Grouping:
    """Find the groups. For a census this takes one pass over two of its columns."""
    areas = data.areas
    if by is not None and by is not OVERALL and not isinstance(by, str):
        raise DataError(f"by must be one column's name or sae.OVERALL, not {quoted(by)}.")
    if by is None or (by is not OVERALL and loose_name(by) == loose_name(str(areas.labels.name))):
        return Grouping(areas.labels, areas.n, areas.size, areas.mass, np.arange(len(areas.n)))
    require_sizes(data, "Combining areas")
    if by is OVERALL:
        return _of_whole_areas(
            data, pd.Index(["overall"], name="area"), np.zeros(len(areas.n), dtype=int)
        )
    if data.has_census and loose_name(by) not in map(loose_name, areas.groupings):
        return _from_census(data, by)
    return _from_areas(data, by)
