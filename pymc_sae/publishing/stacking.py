"""Tables of several levels as one, with columns for the level, the target and the area."""

from collections.abc import Mapping

import pandas as pd

from pymc_sae.data.periods.timeline import with_dates_as_text
from pymc_sae.estimation.grouping import TARGET_LEVEL
from pymc_sae.estimation.results.record import tables_by_target
from pymc_sae.tables.compound import joined
from pymc_sae.tables.labels import label_text

SINGLE = ""  # the name of the level, where one table was given and not a dict
LEVEL = "level"
_AREA = "area"


def _unlike(name: str, taken: list[str]) -> str:
    while name in taken:
        name += "_label"
    return name


def _group_columns(rows: pd.DataFrame) -> list[str]:
    """List the index's columns. The one label of the whole population is no column's."""
    return [] if list(rows.index) == ["overall"] else list(map(str, rows.index.names))


def _places(rows: pd.DataFrame, shared: list[str]) -> list[str]:
    """Label each row by those of its columns that other tables lack."""
    columns = _group_columns(rows)
    labels = [
        rows.index.get_level_values(k) for k, name in enumerate(columns) if name not in shared
    ]
    if not labels:
        return ["overall"] * len(rows)
    return [label_text(joined(parts)) for parts in zip(*labels, strict=True)]


def _stacked(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Put tables end to end. A grouping column that all have, such as the year, stays a column."""
    parts = {
        (level, target): rows
        for level, table in tables.items()
        for target, rows in tables_by_target(with_dates_as_text(table)).items()
    }
    columns = list(map(_group_columns, parts.values()))
    shared = [name for name in columns[0] if all(name in others for others in columns)]
    has_places = not shared or any(len(names) > len(shared) for names in columns)
    pieces = []
    for (level, target), rows in parts.items():
        labels = {_unlike(LEVEL, shared): [level] * len(rows), TARGET_LEVEL: [target] * len(rows)}
        if has_places:
            labels[_unlike(_AREA, shared)] = _places(rows, shared)
        for name in shared:
            position = _group_columns(rows).index(name)
            labels[_unlike(name, list(labels))] = rows.index.get_level_values(position).tolist()
        piece = rows.set_axis(pd.MultiIndex.from_arrays(list(labels.values()), names=list(labels)))
        piece.attrs = {}  # no one record describes the whole
        pieces.append(piece)
    return pd.concat(pieces)


def as_one_table(tables: Mapping[str, pd.DataFrame]) -> pd.DataFrame:
    """Stack tables by level. One that was not given in a dict stays as it is."""
    return tables[SINGLE] if SINGLE in tables else _stacked(tables)
