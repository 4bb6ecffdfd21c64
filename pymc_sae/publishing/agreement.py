"""Whether the levels of a release add up to each other."""

import itertools
from collections.abc import Iterator, Mapping

import numpy as np
import pandas as pd

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import figure, quoted
from pymc_sae.constants.publication import LEVELS_AGREE_SDS
from pymc_sae.errors import DataError
from pymc_sae.estimation.nesting import Nesting
from pymc_sae.estimation.results.record import stored_record, tables_by_target
from pymc_sae.estimation.targets.reading import as_target
from pymc_sae.publishing.tables import grouping_of
from pymc_sae.sampling.run import Run


def _largest_gap(run: Run, finer: pd.DataFrame, coarser: pd.DataFrame) -> float:
    """Give the most by which one target's finer rows miss the coarser ones, if that matters."""
    definition = stored_record(finer).definition
    if not definition or definition != stored_record(coarser).definition:
        return 0.0
    target = as_target(definition)
    parts, groups = grouping_of(run, finer), grouping_of(run, coarser)
    if not target.adds_up or parts is None or groups is None:
        return 0.0
    are_distinct = finer.index.is_unique and coarser.index.is_unique
    if len(parts.labels) <= len(groups.labels) or not are_distinct:
        return 0.0
    try:
        nesting = Nesting.checked(run.data, parts, groups)
    except DataError:  # neither lies within the other
        return 0.0
    added_up = nesting.added_up(target, finer["estimate"].reindex(parts.labels).to_numpy(float))
    coarser = coarser.reindex(groups.labels)
    gaps = np.abs(added_up - coarser["estimate"])
    matters = (gaps > LEVELS_AGREE_SDS * coarser["sd"]) & ~np.isclose(added_up, coarser["estimate"])
    return float(gaps[matters].max()) if matters.any() else 0.0


def _has_medians(table: pd.DataFrame) -> bool:
    if "median" not in table:
        return False
    return bool(((table["estimate"] == table["median"]) & (table["sd"] > 0)).any())


def disagreements(run: Run, tables: Mapping[str, pd.DataFrame]) -> Iterator[str]:
    """Say where a level does not add up to another, and warn unless medians explain it."""
    by_level = {name: tables_by_target(table) for name, table in tables.items()}
    for (finer, of_finer), (coarser, of_coarser) in itertools.permutations(by_level.items(), 2):
        for target in (name for name in of_finer if name in of_coarser):
            rows = of_finer[target]
            gap = _largest_gap(run, rows, of_coarser[target])
            if not gap:
                continue
            fact = (
                f"The estimates of {quoted(target)} for {quoted(finer)} do not add up to those for "
                f"{quoted(coarser)}. They differ by up to {figure(gap)}."
            )
            if _has_medians(rows) and _has_medians(of_coarser[target]):
                yield f"{fact} Medians, which stand for values with a long tail, need not add up."
                continue
            notify(f"{fact} Give both tables the same benchmark, and the same built_from.")
            yield fact
