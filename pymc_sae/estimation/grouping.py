"""The groups that ``by=`` asks for."""

import enum
from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_sae._runtime.arrays import Bools, Floats, Ints, members, sum_by
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.periods.timeline import find_periods
from pymc_sae.data.population.census import Census, LabelColumn
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.group_columns import (
    sample_groups,
    tally_census,
)
from pymc_sae.estimation.prediction.streamed import Streamed, Values, multiplied
from pymc_sae.estimation.targets.measures import PER_EXPOSURE
from pymc_sae.estimation.targets.target import Target
from pymc_sae.tables.compound import column_names, joined_labels
from pymc_sae.tables.labels import (
    JOINT,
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

By = str | Sequence[str] | _Overall | None

TARGET_LEVEL = "target"  # the name of the first level of a table of several targets


@dataclass(frozen=True)
class Grouping:
    """Groups of whole areas, or groups of census units that cut across areas."""

    columns: tuple[str, ...]  # those that name the groups; none for the whole population
    labels: pd.Index  # a MultiIndex, for several columns
    n: Ints  # sampled units
    size: Floats  # population units
    mass: Floats  # the sum of census weights, or the size
    exposure: Floats | None  # the sum of those weights times the exposures, if there are any
    of_area: Ints | None  # each area's group; None when the groups cut across areas
    # For groups that cut across areas: the census's column, and each sampled unit's group.
    column: LabelColumn | None = None
    of_sample: Ints | None = None
    absent_from_sample: str | None = None  # a column, without which that is not known
    # If the data have periods, each group lies in one.
    period: Ints | None = None
    is_forecast: Bools | None = None

    @property
    def title(self) -> str:
        """How messages name the columns."""
        return JOINT.join(map(str, self.labels.names))

    def of_units(self, data: Survey) -> Ints:
        """Return each sampled unit's group."""
        if self.of_area is not None:
            return self.of_area[data.units.area]
        if self.of_sample is None:
            raise DataError(f"The sample needs the column {quoted(self.absent_from_sample)} too.")
        return self.of_sample

    def whole_areas(self, purpose: str) -> Ints:
        """Return each area's group, for what is defined on whole areas alone."""
        if self.of_area is None:
            raise DataError(
                f"{purpose} needs groups of whole areas, but {quoted(self.title)} varies "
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

    def weights(self, target: Target) -> Floats | None:
        """Return the weights that combine groups' values, or None for a total, whose values add."""
        if target.is_total:
            return None
        if target.kind == PER_EXPOSURE:
            return self.exposure
        return np.nan_to_num(self.mass, nan=1.0)

    @property
    def surveyed_mass(self) -> Floats:
        """The mass, or 0 in a period that has no survey."""
        return self.mass if self.is_forecast is None else self.mass * ~self.is_forecast

    def overall_weights(self, is_total: bool) -> Floats:
        """Return two columns that combine the groups: all of them, and the sampled ones alone."""
        total_mass = self.surveyed_mass.sum()
        sampled_mass = self.mass * (self.n > 0)
        shares = np.column_stack(
            [self.surveyed_mass / total_mass, sampled_mass / (sampled_mass.sum() or 1)]
        )
        return shares * total_mass / self.mass[:, None] if is_total else shares


def require_sizes(data: Survey, purpose: str) -> None:
    """Refuse what cannot be done without population sizes."""
    if np.isnan(data.areas.size).any():
        raise DataError(
            f"{purpose} needs each area's population size. Name its column with size= in "
            f"{'prepare_areas' if data.is_area_level else 'prepare'} (--size on the command line)."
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


def _of_whole_areas(
    data: Survey, columns: tuple[str, ...], labels: pd.Index, of_area: Ints
) -> Grouping:
    """Return the groups that ``of_area`` puts the areas in."""
    areas = data.areas
    n = sum_by(of_area, areas.n.astype(float), len(labels)).astype(int)
    size = sum_by(of_area, areas.size, len(labels))
    mass = sum_by(of_area, areas.mass, len(labels))
    exposure = None if areas.exposure is None else sum_by(of_area, areas.exposure, len(labels))
    return Grouping(columns, labels, n, size, mass, exposure, of_area)


def _from_areas(data: Survey, by: str) -> Grouping:
    """Group by a column that has one value an area."""
    table = pd.DataFrame(data.areas.groupings, index=data.areas.labels, dtype=object)
    source = FrameSource(table, "the census" if data.has_census else data.table_title)
    codes, labels = complete_labels(table[source.find(by)], source.title)
    refuse_lookalikes(labels, by, source.title)
    return _of_whole_areas(data, (by,), label_index(labels, by), codes)


def _sample_sizes(of_sample: Ints | None, n_groups: int) -> Any:
    """Count each group's sampled units, or give NaN if the sample does not tell its groups."""
    if of_sample is None:
        return np.full(n_groups, np.nan)
    return np.bincount(of_sample, minlength=n_groups)


def _from_census(data: Survey, by: str) -> Grouping:
    """Group by a column of the census, which may vary within areas."""
    census = require_census(data, f"Grouping by {quoted(by)}")
    column = LabelColumn(census.source, by)
    tally = tally_census(census, column)
    refuse_lookalikes(column.labels, by, census.source.title)
    labels = label_index(census.source.as_labels(column.labels), by)
    if tally.of_area is not None:
        return _of_whole_areas(data, (by,), labels, tally.of_area)
    of_sample = tally.of_linked if census.links else sample_groups(data, by, column.labels)
    return Grouping(
        columns=(by,),
        labels=labels,
        n=_sample_sizes(of_sample, len(labels)),
        size=tally.size,
        mass=tally.mass,
        exposure=tally.exposure,
        of_area=None,
        column=column,
        of_sample=of_sample,
        absent_from_sample=by if of_sample is None else None,
    )


def _names_the_areas(data: Survey, by: str) -> bool:
    return loose_name(by) == loose_name(str(data.places.name))


def _names_the_periods(data: Survey, by: str) -> bool:
    return data.periods is not None and loose_name(by) == loose_name(data.periods.column)


def _by_column(data: Survey, by: str) -> Grouping:
    """Group by one column."""
    areas = data.areas
    periods = data.periods
    if periods is not None and _names_the_areas(data, by):
        return _of_whole_areas(data, (by,), periods.places, periods.place_of_area)
    if periods is not None and _names_the_periods(data, by):
        return _of_whole_areas(data, (by,), periods.labels, periods.of_area)
    if _names_the_areas(data, by):
        each_alone = np.arange(len(areas.n))
        return Grouping(
            (by,), areas.labels, areas.n, areas.size, areas.mass, areas.exposure, each_alone
        )
    if data.has_census and loose_name(by) not in map(loose_name, areas.groupings):
        return _from_census(data, by)
    return _from_areas(data, by)


def _combined_labels(factors: list[Grouping], codes: Ints) -> pd.MultiIndex:
    """Label the rows of (combination, factor) codes."""
    levels = [factor.labels.copy() for factor in factors]
    return pd.MultiIndex(levels, list(codes.T), names=[level.name for level in levels])


def _sampled_combinations(data: Survey, factors: list[Grouping], codes: Ints) -> Ints:
    """Find each sampled unit's row among the census's (combination, factor) codes."""
    unit_codes = np.column_stack([factor.of_units(data) for factor in factors])
    in_census = pd.MultiIndex.from_arrays(list(codes.T))
    positions = in_census.get_indexer(pd.MultiIndex.from_arrays(list(unit_codes.T)))
    is_absent = positions < 0
    if is_absent.any():
        absent = _combined_labels(factors, np.unique(unit_codes[is_absent], axis=0))
        raise DataError(
            f"The columns {listing(absent.names)} have {listing(absent)} in the sample (row "
            f"{listing(data.units.row_names[is_absent])}), but the census has nobody with that "
            "combination. Correct the labels, or merge some of them."
        )
    return positions


def _crossed_in_census(data: Survey, columns: tuple[str, ...], factors: list[Grouping]) -> Grouping:
    """Group by the combinations of some columns, of which at least one varies within areas."""
    census = require_census(data, f"Grouping by {listing(columns)}")
    place_names = list(map(census.source.find, data.design["area"]))
    names_by_factor = [
        place_names if _names_the_areas(data, by) else [census.source.find(by)] for by in columns
    ]
    census_names = dict.fromkeys(name for names in names_by_factor for name in names)
    column = LabelColumn(census.source, *census_names)
    tally = tally_census(census, column)

    found = column.found
    codes_by_factor = []
    for factor, names in zip(factors, names_by_factor, strict=True):
        codes, labels = joined_labels(found, names, column.title)
        if _names_the_periods(data, factor.columns[0]):
            positions = find_periods(factor.labels.tolist(), labels, column.title)
        else:
            positions = LabelMatcher(factor.labels).positions(labels, column.title)
        codes_by_factor.append(positions[codes])
    codes, order = np.unique(np.column_stack(codes_by_factor), axis=0, return_index=True)

    absent = [factor.absent_from_sample for factor in factors if factor.absent_from_sample]
    of_sample = None if absent else _sampled_combinations(data, factors, codes)
    return Grouping(
        columns=columns,
        labels=_combined_labels(factors, codes),
        n=_sample_sizes(of_sample, len(codes)),
        size=tally.size[order],
        mass=tally.mass[order],
        exposure=None if tally.exposure is None else tally.exposure[order],
        of_area=None,
        column=column.renumbered(census.source, order),
        of_sample=of_sample,
        absent_from_sample=absent[0] if absent else None,
    )


def by_columns(data: Survey, columns: tuple[str, ...]) -> Grouping:
    """Group by the combinations of some columns that the population has, the first slowest."""
    factors = [_by_column(data, by) for by in columns]
    if len(factors) == 1:
        return factors[0]
    if any(factor.of_area is None for factor in factors):
        return _crossed_in_census(data, columns, factors)
    area_codes = np.column_stack([factor.whole_areas("A combination") for factor in factors])
    codes, of_area = np.unique(area_codes, axis=0, return_inverse=True)
    return _of_whole_areas(data, columns, _combined_labels(factors, codes), of_area.ravel())


def _named_columns(data: Survey, by: By) -> tuple[str, ...]:
    """Check ``by``, and return the columns that it names. The whole population has none."""
    if by is OVERALL:
        return ()
    if by is None:
        return (str(data.places.name),)
    if not isinstance(by, str | list | tuple | pd.Index):
        raise DataError(
            f"by must be a column's name, a list of names or sae.OVERALL, not {quoted(by)}."
        )
    columns = tuple(column_names("by", by))
    if len(columns) > 1 and TARGET_LEVEL in map(loose_name, columns):
        raise DataError(
            f"A list of columns for by cannot hold {quoted(TARGET_LEVEL)}, which tables keep for "
            "the names of their targets. Rename that column."
        )
    if len(columns) == 1 and _names_the_areas(data, columns[0]):
        return (str(data.places.name),)
    return columns


def checked_columns(data: Survey, by: By) -> tuple[str, ...]:
    """Return the columns that name the groups. If the data have periods, theirs is always one."""
    columns = _named_columns(data, by)
    if data.periods is None or any(_names_the_periods(data, column) for column in columns):
        return columns
    return (*columns, data.periods.column)


def resolve_grouping(data: Survey, by: By) -> Grouping:
    """Find the groups. Each column of a census takes a pass over it, and so do several together."""
    columns = checked_columns(data, by)
    n_areas = len(data.areas.n)
    if not columns:
        require_sizes(data, "Combining areas")
        overall = pd.Index(["overall"], name="area")
        return _of_whole_areas(data, columns, overall, np.zeros(n_areas, dtype=int))
    if len(columns) == 1 and not _names_the_areas(data, columns[0]):
        require_sizes(data, "Combining areas")
    groups = by_columns(data, columns)
    if len(groups.labels) < n_areas:  # otherwise a table of means gives each area its own group
        require_sizes(data, "Combining areas")
    if data.periods is None:
        return groups
    period = data.periods.labels.get_indexer(groups.labels.get_level_values(data.periods.column))
    return replace(groups, period=period, is_forecast=~data.periods.is_surveyed[period])
