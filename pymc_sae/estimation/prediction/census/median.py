"""The whole population's median in each period and draw, exactly, from two streamed passes.

The first pass counts the population in bins, and the second keeps the values in the median's bin.
A slot is one draw of one period.
"""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import SLICE_VALUES, Floats, Ints, members, slices
from pymc_sae.constants.prediction import CENSUS_MEDIAN_JUMP_TOLERANCE
from pymc_sae.data.population.census import Census
from pymc_sae.estimation.prediction.census.job import Job
from pymc_sae.estimation.prediction.census.tasks import PartTask, Work, map_parts

# The bins span these quantiles of the sample, and the outer two take whatever lies beyond. They
# decide only how many values the second pass keeps.
_BINS = 512
_BINNED_QUANTILES = (0.1, 0.9)
_TITLE = "Finding the median"


def _count_slots(job: Job) -> int:
    return job.simulator.n_draws * (int(job.period_of_area.max()) + 1)


def _binned(job: Job, span: Floats, task: PartTask) -> Iterator[tuple[Floats, Ints, Ints, Floats]]:
    """Yield (unit, draw) values, their bins and their slots, and the units' weights."""
    n_draws = job.simulator.n_draws
    lowest, highest = span
    bins_per_unit = _BINS / (highest - lowest or 1)
    for chunk in job.rows(*task):
        for piece in slices(len(chunk.rows.area), SLICE_VALUES // (8 * n_draws)):
            units, rows = chunk.take(piece)
            y = job.simulator.simulate(units, job.simulator.replayed(rows), slice(0, n_draws))
            bins = ((y - lowest) * bins_per_unit).clip(0, _BINS - 1).astype(np.intp)
            slots = n_draws * job.period_of_area[rows.area, None] + np.arange(n_draws)
            yield y, bins, slots, units.weight


def _histograms(job: Job, span: Floats, task: PartTask) -> Floats:
    """Return the (slot, bin) weights of one part of the census."""
    totals = np.zeros(_count_slots(job) * _BINS)
    for _, bins, slots, weights in _binned(job, span, task):
        flat_bins = (bins + _BINS * slots).ravel()
        np.add.at(totals, flat_bins, np.repeat(weights, job.simulator.n_draws))
    return totals.reshape(-1, _BINS)


def _merge_ties(keys: Any, weights: Floats) -> tuple[Any, Floats]:
    """Return the distinct keys, and the total weight of each."""
    distinct, index = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(index, weights, len(distinct))


def _values_in_bins(job: Job, span: Floats, wanted_bins: Ints, task: PartTask) -> Floats:
    """Return rows (slot, value, weight) for the values in each slot's range of wanted bins.

    Equal values are merged, since heaps may be large.
    """
    first_bin, last_bin = wanted_bins
    all_keys = [np.empty(0, complex)]
    all_weights = [np.empty(0)]
    for y, bins, slots, unit_weights in _binned(job, span, task):
        unit, draw = np.nonzero((bins >= first_bin[slots]) & (bins <= last_bin[slots]))
        # A complex number holds the pair (slot, value), which `np.unique` then takes as one key.
        keys, weights = _merge_ties(slots[unit, draw] + 1j * y[unit, draw], unit_weights[unit])
        all_keys.append(keys)
        all_weights.append(weights)
    keys, weights = _merge_ties(np.concatenate(all_keys), np.concatenate(all_weights))
    return np.column_stack([keys.real, keys.imag, weights])


def population_medians(census: Census, job: Job, sample: Floats, work: Work) -> Floats:
    """Return the (period, draw) weighted medians. The ``sample``'s values only place the bins."""
    n_slots = _count_slots(job)
    span = np.quantile(sample, _BINNED_QUANTILES)
    histograms = sum(map_parts(census, job, partial(_histograms, job, span), work, _TITLE))
    cumulative = np.cumsum(histograms, axis=1)

    # The median is the mean of the values on the two sides of half the weight.
    sides = 0.5 + np.array([[-CENSUS_MEDIAN_JUMP_TOLERANCE], [CENSUS_MEDIAN_JUMP_TOLERANCE]])
    half_weights = cumulative[:, -1] * sides  # (side, slot)
    wanted_bins = (cumulative < half_weights[..., None]).sum(axis=-1)
    first_bin = wanted_bins[0]
    weight_below = np.where(first_bin > 0, cumulative[np.arange(n_slots), first_bin - 1], 0)

    second_pass = partial(_values_in_bins, job, span, wanted_bins)
    kept = np.concatenate(list(map_parts(census, job, second_pass, work, _TITLE)))
    slots, values, weights = kept.T
    order = np.lexsort((values, slots))
    medians = np.empty(n_slots)
    for slot, ranks in enumerate(members(slots[order].astype(int), n_slots)):
        rows = order[ranks]
        weight_up_to = weight_below[slot] + np.cumsum(weights[rows])
        middle = np.searchsorted(weight_up_to, half_weights[:, slot]).clip(max=len(rows) - 1)
        medians[slot] = values[rows[middle]].mean()
    return medians.reshape(-1, job.simulator.n_draws)
