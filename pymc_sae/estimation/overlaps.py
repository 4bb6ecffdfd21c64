"""How the groups of two groupings overlap."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae._runtime.present.text import quoted
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import Grouping, by_columns
from pymc_sae.tables.labels import loose_name


class Overlaps(NamedTuple):
    """The pairs of groups that share some of the population, in the order of the first grouping."""

    first: Ints  # each pair's group in the first grouping
    second: Ints
    n: Ints  # the sampled units that they share
    size: Floats  # the population that they share


def _further_columns(first: Grouping, second: Grouping) -> list[str]:
    """List the second grouping's columns that the first lacks."""
    known = set(map(loose_name, first.columns))
    return [column for column in second.columns if loose_name(column) not in known]


def _containing_groups(finer: Grouping, coarser: Grouping) -> Ints:
    """Return the group that holds each of the finer groups, which have all of its columns."""
    if not coarser.columns:
        return np.zeros(len(finer.labels), dtype=int)
    finer_columns = list(map(loose_name, finer.columns))
    levels = [finer_columns.index(loose_name(column)) for column in coarser.columns]
    values = [finer.labels.get_level_values(level) for level in levels]
    labels = values[0] if len(values) == 1 else pd.MultiIndex.from_arrays(values)
    return coarser.labels.get_indexer(labels)


def overlaps(data: Survey, first: Grouping, second: Grouping) -> Overlaps:
    """Cross two groupings. This may read the census, if either cuts across areas."""
    if first.of_area is not None and second.of_area is not None:
        pairs, of_area = np.unique(
            np.column_stack([first.of_area, second.of_area]), axis=0, return_inverse=True
        )
        n = sum_by(of_area.ravel(), data.areas.n.astype(float), len(pairs)).astype(int)
        size = sum_by(of_area.ravel(), data.areas.size, len(pairs))
        return Overlaps(pairs[:, 0], pairs[:, 1], n, size)
    further = _further_columns(first, second)
    crossed = by_columns(data, (*first.columns, *further)) if further else first
    return Overlaps(
        _containing_groups(crossed, first),
        _containing_groups(crossed, second),
        crossed.n,
        crossed.size,
    )


def regions_of(data: Survey, groups: Grouping, regions: Grouping) -> Ints:
    """Return the region of a benchmark that each group lies in. None may straddle two."""
    pairs = overlaps(data, groups, regions)
    if len(pairs.first) > len(groups.labels):
        needed = [*groups.columns, *_further_columns(groups, regions)]
        raise DataError(
            f"The benchmark has a figure for each {quoted(regions.title)}, so each estimate must "
            f"lie within one of those. Ask for by={needed!r}."
        )
    return pairs.second
