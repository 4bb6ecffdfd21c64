"""A table by several columns as maps: by district and sex, one of the districts for each sex."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.errors import DataError
from pymc_sae.tables.compound import joined
from pymc_sae.tables.labels import JOINT, label_text
from pymc_sae.tables.shapes.outlines import Outlines

_MOST_PANELS = 12


class MapPanels(NamedTuple):
    """Where a table's rows go."""

    places: pd.Index  # the labels that outlines have
    rows: dict[str, Ints]  # by a panel's title: each place's row of the table, or -1


def _factorized(groups: pd.Index, names: list[str]) -> tuple[Ints, pd.Index]:
    """Return each group's code, and the labels that some of its columns give together."""
    columns = [groups.get_level_values(name) for name in names]
    labels = pd.Index([joined(parts) for parts in zip(*columns, strict=True)])
    codes, distinct = labels.factorize()
    return codes, distinct.rename(JOINT.join(names))


def map_panels(
    groups: pd.Index, outlines: Outlines, label_of: Callable[[str], str] = str
) -> MapPanels:
    """Lay out some groups, or refuse if they would take too many maps."""
    if not isinstance(groups, pd.MultiIndex):
        return MapPanels(groups, {"": np.arange(len(groups))})
    groups = groups.set_names(list(map(str, groups.names)))
    place_names = outlines.place_levels(groups)
    place, places = _factorized(groups, place_names)
    other_names = [str(name) for name in groups.names if name not in place_names]
    # Any other column then only describes a place, as its province does.
    if len(places) == len(groups) or not other_names:
        return MapPanels(pd.Index(places[place]), {"": np.arange(len(groups))})
    panel, panel_labels = _factorized(groups, other_names)
    if len(panel_labels) > _MOST_PANELS:
        raise DataError(
            f"The shapes are of {quoted(places.name)}, and {listing(other_names)} would take "
            f"{len(panel_labels):,} maps of them, where at most {_MOST_PANELS} are drawn. Select "
            "some of the rows, or group by fewer columns."
        )
    rows = np.full((len(panel_labels), len(places)), -1)
    rows[panel, place] = np.arange(len(groups))
    prefix = f"{label_of(other_names[0])}: " if len(other_names) == 1 else ""  # more would not fit
    titles = [prefix + label_text(label) for label in panel_labels]
    return MapPanels(places, dict(zip(titles, rows, strict=True)))
