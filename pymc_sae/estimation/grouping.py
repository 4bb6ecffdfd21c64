"""The groups that ``by=`` asks for."""

import enum
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_sae._runtime.arrays import Floats, Ints, members, sum_by
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.population.census import Census, LabelColumn, add_in_order
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.prediction.streamed import Streamed, Values, times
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
    n: Ints
    size: Floats
    mass: Floats
    of_area: Ints | None  # None when the groups cut across areas
    column: LabelColumn | None = None  # only then
    of_sample: Ints | None = None  # only then

    def of_units(self, data: Survey) -> Ints:
        """Give each sampled unit's group."""
        if self.of_area is not None:
            return self.of_area[data.units.area]
        if self.of_sample is None:
            raise DataError(f"The sample needs the column {quoted(self.labels.name)} too.")
        return self.of_sample

    def whole_areas(self, purpose: str) -> Ints:
        """Give each area's group, for what is defined on whole areas alone."""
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
            count = len(self.of_area)
            own = (
                np.ones(count)
                if weights is None
                else weights / np.bincount(self.of_area, weights)[self.of_area]
            )
            return times(
                values,
                sparse.csr_array(
                    (own, (np.arange(count), self.of_area)), (count, len(self.labels))
                ),
            )
        combined = np.empty((*values.shape[:-1], len(self.labels)))
        for group, areas in enumerate(members(self.of_area, len(self.labels))):
            shares = 1.0 if weights is None else weights[areas] / weights[areas].sum()
            combined[..., group] = (values[..., areas] * shares).sum(axis=-1)
        return combined

    def overall_weights(self, is_total: bool) -> Floats:
        """Give two columns that combine the groups: all of them, and the sampled ones alone."""
        sampled, whole = self.mass * (self.n > 0), self.mass.sum()
        shares = np.column_stack([self.mass / whole, sampled / (sampled.sum() or 1)])
        return shares * whole / self.mass[:, None] if is_total else shares


def require_sizes(data: Survey, purpose: str) -> None:
    """Refuse what cannot be done without population sizes."""
    if np.isnan(data.areas.size).any():
        raise DataError(
            f"{purpose} needs each area's population size. Name its column with size= in prepare "
            "(--size on the command line)."
        )


def require_census(data: Survey, purpose: str) -> Census:
    """Give the census, or say how to supply one."""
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
    areas, count = data.areas, len(labels)
    n = sum_by(of_area, areas.n.astype(float), count).astype(int)
    return Grouping(
        labels, n, sum_by(of_area, areas.size, count), sum_by(of_area, areas.mass, count), of_area
    )


def _from_areas(data: Survey, by: str) -> Grouping:
    table = pd.DataFrame(data.areas.groupings, index=data.areas.labels, dtype=object)
    source = FrameSource(table, "the census" if data.has_census else "the means table")
    codes, labels = complete_labels(table[source.find(by)], source.title)
    refuse_lookalikes(labels, by, source.title)
    return _of_whole_areas(data, label_index(labels, by), codes)


def _sample_groups(data: Survey, by: str, labels: list[Any]) -> Ints | None:
    """Read the groups from the sample's own column, when no key links it to the census."""
    source, kept = data.sample_source
    if not source.has(by):
        return None
    source.check_unchanged()
    codes, own = complete_labels(source.read([source.find(by)]).iloc[kept, 0], source.title)
    positions = LabelMatcher(labels).positions(own, source.title)
    if absent := [label for label, at in zip(own, positions, strict=True) if at < 0]:
        raise DataError(
            f"Column {quoted(by)} has {listing(absent)} in the sample but not in the census."
        )
    return positions[codes]


def _from_census(data: Survey, by: str) -> Grouping:
    census = require_census(data, f"Grouping by {quoted(by)}")
    decoder, column = census.decoder, LabelColumn(census.source, by)
    names = [*decoder.area.names, *column.names, *([decoder.weight.name] if decoder.weight else [])]
    lowest, highest = np.full(len(census.sizes), census.n_rows), np.full(len(census.sizes), -1)
    linked = census.links.position if census.links else np.empty(0, dtype=int)
    of_linked, sums, first = np.empty_like(linked), np.zeros((2, 0)), 0
    for frame in census.source.frames(list(dict.fromkeys(names))):
        area, group = decoder.area.read(frame), column.read(frame)
        np.minimum.at(lowest, area, group)
        np.maximum.at(highest, area, group)
        sums = add_in_order(
            sums, group, [np.ones(len(frame)), decoder.weights(frame)], len(column.labels)
        )
        here = (linked >= first) & (linked < first + len(frame))
        of_linked[here] = group[linked[here] - first]
        first += len(frame)
    refuse_lookalikes(column.labels, by, census.source.title)
    labels = label_index(census.source.as_labels(column.labels), by)
    if (lowest == highest).all():
        return _of_whole_areas(data, labels, lowest)
    of_sample = of_linked if census.links else _sample_groups(data, by, column.labels)
    n: Any = (
        np.full(len(labels), np.nan)
        if of_sample is None
        else np.bincount(of_sample, minlength=len(labels))
    )
    return Grouping(labels, n, sums[0], sums[1], None, column, of_sample)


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
