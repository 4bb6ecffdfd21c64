"""Running a sampler on sorted data, so that a seed's draws do not depend on the tables' order."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pymc_sae._runtime.arrays import SLICE_VALUES, Floats, Ints, slices
from pymc_sae.data.survey import Survey
from pymc_sae.sampling.contract import Draws, Sampler, Settings


def _reordered(values: Floats, order: Ints) -> Floats:
    """Reorder the last axis of (chain, draw, area) values, in place where that is possible."""
    in_place = values.flags.c_contiguous and values.flags.writeable
    result = values if in_place else np.empty(values.shape)
    for chain in range(len(values)):
        for draws in slices(values.shape[1], SLICE_VALUES // (16 * len(order))):
            result[chain, draws] = values[chain, draws].take(order, axis=-1)
    return result


def on_sorted_data(data: Survey, make: Callable[[Survey], Sampler]) -> Sampler:
    """Set up a sampler of a nested-error model. Its area effects come back in the table's order."""
    sampler = make(data.in_canonical_order())
    table_order = data.areas.rank

    def sample(settings: Settings) -> Draws:
        draws = sampler(settings)
        v = _reordered(draws.variables["v"], table_order)
        return replace(draws, variables={**draws.variables, "v": v})

    return sample
