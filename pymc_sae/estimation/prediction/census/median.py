"""The whole population's median in each draw, exactly, from two streamed passes.

The first pass counts the population in bins, and the second keeps the values in the median's bin.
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


def _binned(job: Job, span: Floats, task: PartTask) -> Iterator[tuple[Floats, Ints, Floats]]:
    """Yield (unit, draw) values, their bins, and the units' weights."""
    n_draws = job.simulator.n_draws
    lowest, highest = span
    bins_per_unit = _BINS / (highest - lowest or 1)
    for chunk in job.rows(*task):
        for piece in slices(len(chunk.rows.area), SLICE_VALUES // (8 * n_draws)):
            units, rows = chunk.take(piece)
            y = job.simulator.simulate(units, job.simulator.replayed(rows), slice(0, n_draws))
            bins = ((y - lowest) * bins_per_unit).clip(0, _BINS - 1).astype(np.intp)
            yield y, bins, units.weight


def _histograms(job: Job, span: Floats, task: PartTask) -> Floats:
    """Return the (draw, bin) weights of one part of the census."""
    n_draws = job.simulator.n_draws
    totals = np.zeros(n_draws * _BINS)
    for _, bins, weights in _binned(job, span, task):
        flat_bins = (bins + _BINS * np.arange(n_draws)).ravel()
        np.add.at(totals, flat_bins, np.repeat(weights, n_draws))
    return totals.reshape(n_draws, _BINS)


def _merge_ties(keys: Any, weights: Floats) -> tuple[Any, Floats]:
    """Return the distinct keys, and the total weight of each."""
    distinct, index = np.unique(keys, return_inverse=True)
    return distinct, np.bincount(index, weights, len(distinct))


def _values_in_bins(job: Job, span: Floats, wanted_bins: Ints, task: PartTask) -> Floats:
    """Return rows (draw, value, weight) for the values in each draw's range of wanted bins.

    Equal values are merged, since heaps may be large.
    """
    first_bin, last_bin = wanted_bins
    all_keys = [np.empty(0, complex)]
    all_weights = [np.empty(0)]
    for y, bins, unit_weights in _binned(job, span, task):
        unit, draw = np.nonzero((bins >= first_bin) & (bins <= last_bin))
        # A complex number holds the pair (draw, value), which `np.unique` then takes as one key.
        keys, weights = _merge_ties(draw + 1j * y[unit, draw], unit_weights[unit])
        all_keys.append(keys)
        all_weights.append(weights)
    keys, weights = _merge_ties(np.concatenate(all_keys), np.concatenate(all_weights))
    return np.column_stack([keys.real, keys.imag, weights])


def population_medians(census: Census, job: Job, sample: Floats, work: Work) -> Floats:
    """Return each draw's weighted median. The ``sample``'s values only place the bins."""
    n_draws = job.simulator.n_draws
    span = np.quantile(sample, _BINNED_QUANTILES)
    histograms = sum(map_parts(census, job, partial(_histograms, job, span), work, _TITLE))
    cumulative = np.cumsum(histograms, axis=1)

    # The median is the mean of the values on the two sides of half the weight.
    sides = 0.5 + np.array([[-CENSUS_MEDIAN_JUMP_TOLERANCE], [CENSUS_MEDIAN_JUMP_TOLERANCE]])
    half_weights = cumulative[:, -1] * sides  # (side, draw)
    wanted_bins = (cumulative < half_weights[..., None]).sum(axis=-1)
    first_bin = wanted_bins[0]
    weight_below = np.where(first_bin > 0, cumulative[np.arange(n_draws), first_bin - 1], 0)

    second_pass = partial(_values_in_bins, job, span, wanted_bins)
    kept = np.concatenate(list(map_parts(census, job, second_pass, work, _TITLE)))
    draws, values, weights = kept.T
    order = np.lexsort((values, draws))
    medians = np.empty(n_draws)
    for draw, ranks in enumerate(members(draws[order].astype(int), n_draws)):
        rows = order[ranks]
        weight_up_to = weight_below[draw] + np.cumsum(weights[rows])
        middle = np.searchsorted(weight_up_to, half_weights[:, draw]).clip(max=len(rows) - 1)
        medians[draw] = values[rows[middle]].mean()
    return medians
