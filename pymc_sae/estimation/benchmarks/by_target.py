"""Sharing the ``benchmark`` argument out among the targets of one call."""

from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import pandas as pd

from pymc_sae._runtime.present.text import listing, quoted, suggestion
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import TARGET_LEVEL
from pymc_sae.estimation.results.record import is_indexed_by_target, stored_record, tables_by_target
from pymc_sae.estimation.targets.reading import as_target
from pymc_sae.estimation.targets.target import Target


def targets_named(key: Any, targets: list[Target]) -> list[Target]:
    """Find the targets that have this name, or else this definition, or else alone this kind."""
    by_name = [target for target in targets if target.name == str(key)]
    if by_name:
        return by_name
    with suppress(DataError):
        definition = as_target(key).definition
        return [target for target in targets if target.definition == definition]
    of_kind = [target for target in targets if target.kind == key]
    return of_kind if len(of_kind) == 1 else []


def _unknown_target(key: Any, targets: list[Target]) -> DataError:
    names = [target.name for target in targets]
    return DataError(
        f"The benchmark has figures for {quoted(key)}, which is not one of the targets."
        f"{suggestion(str(key), names)} They are {listing(names, 10)}."
    )


def _matched(
    by_key: Mapping[Any, Any], targets: list[Target], *, may_have_others: bool
) -> dict[Target, Any]:
    """Match figures with their targets. A table may have others, if it serves all of these."""
    matched: dict[Target, Any] = {}
    unknown = []
    for key, figures in by_key.items():
        named = targets_named(key, targets)
        if not named:
            unknown.append(key)
        for target in named:
            if target in matched:
                raise DataError(f"The benchmark has figures for {quoted(target.name)} twice.")
            matched[target] = figures
    serves_all = all(target in matched for target in targets if target.adds_up)
    if unknown and not (may_have_others and serves_all):
        raise _unknown_target(unknown[0], targets)
    return {target: figures for target, figures in matched.items() if figures is not None}


def _direct_rows(benchmark: pd.DataFrame, target: Target) -> pd.DataFrame:
    """Take one target's rows from a table of direct estimates of several."""
    tables = tables_by_target(benchmark)
    if target.name in tables:
        return tables[target.name]
    for table in tables.values():
        if stored_record(table).definition == target.definition:
            return table
    raise DataError(
        f"The benchmark holds direct estimates of {listing(tables)}, but not of "
        f"{quoted(target.name)}. Give sae.direct the same targets."
    )


def _rows_by_name(figures: pd.Series | pd.DataFrame) -> dict[Any, Any]:
    """Split figures by their level of targets. With no other level, each is an overall figure."""
    names = figures.index.get_level_values(TARGET_LEVEL)
    by_name = {name: figures[names == name] for name in names.unique()}
    if figures.index.nlevels > 1:
        return {name: rows.droplevel(TARGET_LEVEL) for name, rows in by_name.items()}
    if names.has_duplicates:
        raise DataError(
            f"The benchmark has figures for {listing(names[names.duplicated()])} twice."
        )
    return {name: rows.set_axis(["overall"]) for name, rows in by_name.items()}


def _columns_by_name(figures: pd.DataFrame) -> dict[Any, Any]:
    if list(figures.index) == [0] and figures.index.name is None:
        figures = figures.set_axis(["overall"])
    return dict(figures.items())


def _from_table(table: pd.Series | pd.DataFrame, targets: list[Target]) -> dict[Target, Any] | None:
    """Share out a table that names its targets, in its index or its columns. Else give None."""
    is_frame = isinstance(table, pd.DataFrame)
    if is_frame and stored_record(table).direct_from is not None and is_indexed_by_target(table):
        return {target: _direct_rows(table, target) for target in targets if target.adds_up}
    if TARGET_LEVEL in table.index.names:
        names = table.index.unique(TARGET_LEVEL)
        # A lone level of that name may be a grouping column.
        if table.index.nlevels > 1 or any(targets_named(name, targets) for name in names):
            return _matched(_rows_by_name(table), targets, may_have_others=True)
    if is_frame and "estimate" not in table and any(targets_named(name, targets) for name in table):
        return _matched(_columns_by_name(table), targets, may_have_others=True)
    return None


def benchmarks_by_target(targets: list[Target], benchmark: Any) -> dict[Target, Any]:
    """Give the benchmark of each target that has one. A target that does not add up has none."""
    additive = [target for target in targets if target.adds_up]
    if not additive:
        raise DataError(
            f"The target {listing(target.name for target in targets)} does not add up across "
            "areas, so it cannot be benchmarked. Means, totals, poverty rates, poverty gaps, "
            "shares of everyone, rates per exposure and theta can."
        )
    by_target = None
    if isinstance(benchmark, Mapping):
        by_target = _matched(benchmark, targets, may_have_others=False)
    elif isinstance(benchmark, pd.Series | pd.DataFrame):
        by_target = _from_table(benchmark, targets)
    if by_target is None:
        if len(additive) > 1 and not isinstance(benchmark, str):
            raise DataError(
                "These figures are for one target. Ask for one at a time, or say which target "
                f"each figure is for: {listing(target.name for target in additive)}."
            )
        by_target = dict.fromkeys(additive, benchmark)
    if not any(target in by_target for target in additive):
        raise DataError(
            f"The benchmark has no figures for {listing(target.name for target in additive)}, "
            "and no other of the targets can be benchmarked."
        )
    return {target: by_target[target] for target in additive if target in by_target}


def left_alone_note(target: Target) -> str:
    """Say why a target was not benchmarked, although others of its table were."""
    if target.adds_up:
        return "Not benchmarked, since the benchmark has no figures for it."
    return "Not benchmarked, since it does not add up across areas."
