"""Leaving suppressed values out of a table, along with all that would give them away."""

import itertools
from dataclasses import replace

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools
from pymc_sae.data.periods.timeline import period_text
from pymc_sae.estimation.grouping import TARGET_LEVEL
from pymc_sae.estimation.results.record import record_of, target_of_rows

_SIZES = ("n", "N", "N_weighted", "clusters")  # which say nothing of the response
_RANKS = ("rank", "rank_lower", "rank_upper")


def blanked(table: pd.DataFrame, is_withheld: Bools) -> pd.DataFrame:
    """Blank some rows' values, with any decimals of the user's own, which may be made from them."""
    record = record_of(table)
    result = table.copy()
    for position, (name, column) in enumerate(table.items()):
        if name in _RANKS:
            column = column.astype("Int64")
        elif name == "clear":
            column = column.astype("boolean")
        elif name in _SIZES or not pd.api.types.is_float_dtype(column):
            continue
        result.isetitem(position, column.mask(is_withheld))
    # The rows are no longer those that were checked, and an overall figure may be one of them.
    return replace(record, rows=None, overall={}).attach(result)


def _keys(table: pd.DataFrame, names: list[str]) -> list[tuple[str, ...]]:
    """Give each row's target, and then its labels in some levels of the index."""
    labels = [table.index.get_level_values(name).map(period_text) for name in names]
    return list(zip(target_of_rows(table), *labels, strict=True))


def _shared_groups(changes: pd.DataFrame, levels: pd.DataFrame, period: str) -> list[str] | None:
    """Name the columns of the groups, if the changes are of the table's own groups and periods."""
    if record_of(changes).change is None or period not in levels.index.names:
        return None
    names = [str(name) for name in levels.index.names if name not in (TARGET_LEVEL, period)]
    of_changes = [str(name) for name in changes.index.names if name != TARGET_LEVEL]
    is_overall = set(changes.index.get_level_values(-1)) == {"overall"}
    return names if set(names) == (set() if is_overall else set(of_changes)) else None


def ends_among(changes: pd.DataFrame, levels: pd.DataFrame, is_chosen: Bools, period: str) -> Bools:
    """Tell, as (change, start and end), which of the changes' ends are among some of the levels."""
    names = _shared_groups(changes, levels, period)
    span = record_of(changes).change
    if names is None or span is None:
        return np.zeros((len(changes), 2), bool)
    chosen = set(itertools.compress(_keys(levels, [*names, period]), is_chosen))
    ends = (span["start"], span["end"])
    found = [(*key, end) in chosen for key in _keys(changes, names) for end in ends]
    return np.array(found, bool).reshape(-1, 2)
