"""Outlines for each level of a release. A province's follow from those of its districts."""

from collections.abc import Mapping

import numpy as np
import pandas as pd

from pymc_sae._runtime.present.notices import notify, without_notices
from pymc_sae._runtime.present.text import quoted
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import Grouping, by_columns
from pymc_sae.plots.map_panels import map_panels
from pymc_sae.tables.labels import loose_name
from pymc_sae.tables.shapes.outlines import Outlines


def _positions(outlines: Outlines, groups: pd.Index) -> tuple[np.ndarray, int]:
    """Give each outline's place among some groups, and count the places."""
    with without_notices():
        places = map_panels(groups, outlines).places
        return outlines.located(places).positions, len(places)


def _are_exactly_theirs(outlines: Outlines, groups: pd.Index) -> bool:
    try:
        positions, n_places = _positions(outlines, groups)
    except DataError:
        return False
    return np.array_equal(np.sort(positions), np.arange(n_places))


def _of_whole_areas(data: Survey, groups: pd.Index) -> list[Grouping]:
    """Find those of the groups' columns that have one value in each place."""
    _, place = data.sorted_places
    found = []
    for name in map(str, groups.names):
        try:
            with without_notices():
                grouping = by_columns(data, (name,))
        except DataError:
            continue
        if grouping.of_area is not None:
            n_pairs = len(np.unique(np.column_stack([place, grouping.of_area]), axis=0))
            found += [grouping] if n_pairs == len(data.places) else []
    return found


def _joined_from_areas(
    data: Survey, outlines: Outlines, columns: list[Grouping]
) -> Outlines | None:
    """Join the areas' outlines into those of larger groups, if the outlines are the areas'."""
    try:
        with without_notices():
            shapes, place = outlines.located(data.places)
    except DataError:
        return None
    if 2 * len(np.unique(place[place >= 0])) <= len(data.places):  # larger groups' codes, by chance
        return None
    area = place[place >= 0]
    if data.periods is not None:
        area = np.unique(data.periods.place_of_area, return_index=True)[1][area]
    labels = {
        grouping.columns[0]: grouping.labels[grouping.whole_areas("A map")[area]].astype(str)
        for grouping in columns
    }
    geometry = shapes.geometry[place >= 0].make_valid().rename("geometry")
    parts = type(shapes)(labels, geometry=geometry.array)
    return Outlines({"": parts.dissolve(list(labels), as_index=False)}, prefix=outlines.prefix)


def _outlines_of(
    data: Survey, outlines: Outlines, groups: pd.Index, is_alone: bool
) -> Outlines | None:
    """Find one level's outlines, or None if it is not a level of places."""
    if list(groups) == ["overall"]:
        return None
    names = [loose_name(str(name)) for name in groups.names]
    if loose_name(str(data.places.name)) not in names and not _are_exactly_theirs(outlines, groups):
        columns = _of_whole_areas(data, groups)
        joined = _joined_from_areas(data, outlines, columns) if columns else None
        if joined is not None:
            outlines = joined
        elif not (columns or is_alone):
            return None
    _positions(outlines, groups)
    return outlines


def outlines_by_level(
    data: Survey, outlines: Outlines, groups: Mapping[str, pd.Index]
) -> dict[str, Outlines]:
    """Find the outlines of each level that has any. They must serve some level of places."""
    found = {}
    refusals = {}
    for level, labels in groups.items():
        if data.periods is not None and data.periods.column in labels.names:  # one period is mapped
            if labels.nlevels == 1:
                continue
            labels = labels.droplevel(data.periods.column).unique()
        try:
            of_level = _outlines_of(data, outlines, labels, is_alone=len(groups) == 1)
        except DataError as error:
            refusals[level] = error
            continue
        if of_level is not None:
            found[level] = of_level
    for level, refusal in refusals.items():
        if not found:
            raise refusal
        notify(f"There is no map for {quoted(level)}. {refusal}")
    return found
