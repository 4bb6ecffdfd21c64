"""The whole population's median in each draw, exactly, from two streamed passes.

The first pass counts the population in bins, and the second keeps the values in the median's bin.
"""

from collections.abc import Iterator
from functools import partial

import numpy as np

from pymc_sae._runtime.arrays import BLOCK_VALUES, Floats, Ints, blocks, members
from pymc_sae.data.population.census import Census
from pymc_sae.estimation.prediction.census.kernel import simulate
from pymc_sae.estimation.prediction.census.posterior import replayed
from pymc_sae.estimation.prediction.census.tasks import Job, Work, map_parts
from pymc_sae.tables.source import Part

_BINS = 512


def _binned(
    job: Job, ends: Floats, task: tuple[int, Part]
) -> Iterator[tuple[Floats, Ints, Floats]]:
    """Yield (unit, draw) values, their bins, and the units' weights."""
    count = job.posterior.keys.size
    for chunk in job.rows(*task):
        for units, rows in map(
            chunk.take, blocks(len(chunk.rows.area), BLOCK_VALUES // (8 * count))
        ):
            y = simulate(job.posterior, units, replayed(job.structure, rows), 0, count)
            places = (y - ends[0]) * (_BINS / (ends[1] - ends[0] or 1))
            yield y, places.clip(0, _BINS - 1).astype(np.intp), units.weight


def _count(job: Job, ends: Floats, task: tuple[int, Part]) -> Floats:
    count = job.posterior.keys.size
    totals = np.zeros(count * _BINS)
    for _, bins, weights in _binned(job, ends, task):
        np.add.at(totals, (bins + _BINS * np.arange(count)).ravel(), np.repeat(weights, count))
    return totals.reshape(count, _BINS)


def _keep(job: Job, ends: Floats, wanted: Ints, task: tuple[int, Part]) -> Floats:
    """Give rows (draw, value, weight), with equal values joined since heaps may be large."""
    keys, masses = [np.empty(0, complex)], [np.empty(0)]
    for y, bins, weights in _binned(job, ends, task):
        unit, draw = np.nonzero((bins >= wanted[0]) & (bins <= wanted[1]))
        own, at = np.unique(draw + 1j * y[unit, draw], return_inverse=True)
        keys.append(own)
        masses.append(np.bincount(at, weights[unit], len(own)))
    own, at = np.unique(np.concatenate(keys), return_inverse=True)
    return np.column_stack([own.real, own.imag, np.bincount(at, np.concatenate(masses), len(own))])


def population_medians(census: Census, job: Job, sample: Floats, work: Work) -> Floats:
    """Give each draw's weighted median. The ``sample``'s values only place the bins."""
    ends, title = np.quantile(sample, [0.1, 0.9]), "Finding the median"
    below = np.cumsum(sum(map_parts(census, job, partial(_count, job, ends), work, title)), axis=1)
    # The median is the mean of the values on the two sides of half the mass.
    halves = below[:, -1] * (0.5 + np.array([[-1e-10], [1e-10]]))
    wanted = (below < halves[..., None]).sum(axis=-1)
    before = np.where(wanted[0] > 0, below[np.arange(len(below)), wanted[0] - 1], 0)
    kept = np.concatenate(
        list(map_parts(census, job, partial(_keep, job, ends, wanted), work, title))
    )
    kept = kept[np.lexsort((kept[:, 1], kept[:, 0]))]
    medians = np.empty(len(below))
    for draw, rows in enumerate(members(kept[:, 0].astype(int), len(below))):
        at = np.searchsorted(before[draw] + np.cumsum(kept[rows, 2]), halves[:, draw])
        medians[draw] = kept[rows[at.clip(max=len(rows) - 1)], 1].mean()
    return medians
