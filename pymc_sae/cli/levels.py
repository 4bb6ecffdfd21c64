"""From --level, --by and --overall to the groups of each table."""

from argparse import Namespace
from typing import NamedTuple

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.survey import Survey
from pymc_sae.estimation.grouping import OVERALL, By, Grouping, resolve_grouping
from pymc_sae.publishing.stacking import SINGLE
from pymc_sae.tables.labels import loose_name

_WHOLE_POPULATION = "overall"


class Levels(NamedTuple):
    """Each level's ``by``, and the groups that it names."""

    by: dict[str, By]
    groups: dict[str, Grouping]


def _distinct(columns: list[str]) -> list[str]:
    by_loose_name: dict[str, str] = {}
    for column in columns:
        by_loose_name.setdefault(loose_name(column), column)
    return list(by_loose_name.values())


def _columns_of(survey: Survey, level: str) -> list[str]:
    """Give a level's columns. Of those that name an area together, each needs those before it."""
    if loose_name(level) == _WHOLE_POPULATION:
        return []
    area = survey.design.get("area") or []
    names = list(map(loose_name, area))
    if loose_name(level) not in names[1:]:
        return [level]
    columns = area[: names.index(loose_name(level)) + 1]
    notify(f"The level {quoted(level)} is taken within {listing(columns[:-1])}, as the areas are.")
    return [str(survey.places.name)] if columns == area else columns


def named_levels(options: Namespace, survey: Survey) -> Levels:
    """Find the groups that the flags name. With --level, --by divides each level further."""
    by: dict[str, By] = {SINGLE: OVERALL if options.overall else options.by}
    if options.level:
        names = _distinct([*options.level, *([_WHOLE_POPULATION] if options.overall else [])])
        columns = {name: [*_columns_of(survey, name), *(options.by or ())] for name in names}
        by = {name: _distinct(of_level) or OVERALL for name, of_level in columns.items()}
    return Levels(by, {name: resolve_grouping(survey, each) for name, each in by.items()})


def finest_columns(survey: Survey, levels: Levels, regions: list[Grouping]) -> list[str] | None:
    """Name the groups that every level is built from, given the regions of any benchmarks."""
    if SINGLE in levels.by:
        return None
    groupings = list(levels.groups.values())
    if any(each.of_area is None for each in (*groupings, *regions)):
        groupings += regions  # a benchmark then moves the finest groups, and not the areas
    area = str(survey.places.name)
    if any(loose_name(area) in map(loose_name, each.columns) for each in groupings):
        # The area already tells the groups of whole areas.
        across = [column for each in groupings if each.of_area is None for column in each.columns]
        return _distinct([area, *across])
    return _distinct([column for each in groupings for column in each.columns]) or None
