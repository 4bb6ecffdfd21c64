"""One pass over the census, split into tasks that any executor can run.

Sums are made part by part, wherever the rows lie. A Gini, a quantile or a user's function needs
all of a group's units together, so then each task gathers the rows of some whole groups.
"""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import SLICE_VALUES, Floats, Ints, members, slices
from pymc_sae._runtime.present.progress import progress
from pymc_sae._runtime.workers import available_cores, map_in_order, map_on_threads
from pymc_sae.constants.prediction import GROWTH_PROBE_SCALES, UNBOUNDED_GROWTH
from pymc_sae.data.population.census import Census
from pymc_sae.estimation.prediction.census.exact_sums import two_sum
from pymc_sae.estimation.prediction.census.job import Chunk, Job
from pymc_sae.estimation.targets.measures import EQUAL, POVERTY
from pymc_sae.estimation.targets.target import Target
from pymc_sae.structure.population import PIECE_ROWS
from pymc_sae.tables.source import CHUNK_ROWS, TablePart

_GATHERED_CHUNKS = 5  # a task gathers groups up to this many chunks' rows
_FEWEST_TASK_ROWS = 2000
# The tasks that wait at an executor. One that names its rows is light, one that carries them heavy.
_LIGHT_TASKS_AHEAD = 64
_HEAVY_TASKS_AHEAD = 8

PartTask = tuple[int, TablePart]  # a part of the census, after the position of its first row


@dataclass(frozen=True)
class Work:
    """How to run long work. Nothing here changes a result."""

    executor: Executor | None = None
    progressbar: bool = False
    chunk_size: int = CHUNK_ROWS


# Some whole groups, with their rows or with the parts of the census that hold them.
_GroupsTask = tuple[range, Chunk | list[PartTask]]


class _Sums(NamedTuple):
    """Some groups' (summed target, group, draw) weighted sums, each kept as ``high + low``."""

    groups: Ints  # sorted
    high: Floats
    low: Floats

    @classmethod
    def zeros(cls, job: Job, groups: Ints) -> "_Sums":
        shape = (len(job.summed), len(groups), job.simulator.n_draws)
        return cls(groups, np.zeros(shape), np.zeros(shape))

    def add(self, other: "_Sums") -> None:
        """Add, in place, the sums of some of these groups."""
        columns = np.searchsorted(self.groups, other.groups)
        with np.errstate(invalid="ignore"):  # the log of 0 leaves a target undefined
            total, error = two_sum(self.high[:, columns], other.high)
            self.low[:, columns] += error + other.low
        self.high[:, columns] = total


class _Outcome(NamedTuple):
    """What a task returns."""

    n_rows: int
    sums: _Sums | None
    values: dict[int, Floats]  # by group: (gathered target, draw)
    unbounded: list[bool] | None = None  # by gathered target, from the task with the first group


def _sum_chunk(job: Job, chunk: Chunk) -> _Sums:
    groups, group_index = np.unique(chunk.units.group, return_inverse=True)
    sums = _Sums.zeros(job, groups)
    ones = np.ones(job.simulator.n_draws)
    renumbered = Chunk(chunk.units._replace(group=group_index), chunk.rows)
    for period, of_period in (
        [(0, renumbered)] if job.medians is None else job.by_period(renumbered)
    ):
        medians = ones if job.medians is None else job.medians[period]
        line_factors = np.array([medians if target.relative else ones for target in job.summed])
        for piece in slices(len(of_period.rows.area), PIECE_ROWS):
            units, rows = of_period.take(piece)
            replayed = job.simulator.replayed(rows)
            job.simulator.add_sums(units, replayed, job.summed, line_factors, sums.high, sums.low)
    return sums


def _merged(job: Job, first: _Sums, second: _Sums) -> _Sums:
    total = _Sums.zeros(job, np.union1d(first.groups, second.groups))
    total.add(first)
    total.add(second)
    return total


def _sum_part(job: Job, task: PartTask) -> _Outcome:
    """Run a task of a pass whose targets are all weighted sums."""
    first, part = task
    total = None
    n_rows = 0
    for chunk in job.rows(first, part):
        sums = _sum_chunk(job, chunk)
        total = sums if total is None else _merged(job, total, sums)
        n_rows += len(chunk.units.position)
    return _Outcome(n_rows, total, {})


def _grows_without_bound(target: Target, y: Floats, weights: Floats) -> bool:
    """Try a user's function on huge values, to learn whether its posterior mean can be infinite."""
    if target.function is None:
        return target.kind in ("quantile", "quintile_share")
    huge = [(np.abs(y) + 1) * scale for scale in GROWTH_PROBE_SCALES]
    try:
        with np.errstate(all="ignore"):
            smaller, larger = np.abs(target.evaluate(np.array(huge), weights))
    except Exception:  # it never meets such values in earnest
        return True
    return not larger <= UNBOUNDED_GROWTH * smaller  # so NaN counts as unbounded


def _gather(job: Job, parts: Iterable[PartTask], wanted: range) -> Chunk:
    """Collect the wanted groups' rows."""
    return Chunk.joined([chunk for first, part in parts for chunk in job.rows(first, part, wanted)])


def _evaluate_groups(job: Job, task: _GroupsTask) -> _Outcome:
    """Run a task of a pass in which some targets need whole groups."""
    wanted, source = task
    chunk = source if isinstance(source, Chunk) else _gather(job, source, wanted)
    n_draws = job.simulator.n_draws
    targets = job.gathered
    values = {}
    unbounded = None
    rows_by_group = members(chunk.units.group - wanted.start, len(wanted))
    for group, group_rows in zip(wanted, rows_by_group, strict=True):
        units, rows = chunk if len(wanted) == 1 else chunk.take(group_rows)
        replayed = job.simulator.replayed(rows)
        values[group] = np.empty((len(targets), n_draws))
        for draws in slices(n_draws, SLICE_VALUES // (2 * len(group_rows))):
            y = np.ascontiguousarray(job.simulator.simulate(units, replayed, draws).T)
            values[group][:, draws] = [target.evaluate(y, units.weight) for target in targets]
            if group == 0 and draws.start == 0:
                unbounded = [_grows_without_bound(target, y[0], units.weight) for target in targets]
    sums = _sum_chunk(job, chunk) if job.summed else None
    return _Outcome(len(chunk.units.position), sums, values, unbounded)


def _part_tasks(census: Census, job: Job, chunk_size: int) -> Iterator[PartTask]:
    """Cut the census into parts, each with the position of its first row."""
    first = 0
    for part in census.source.parts(job.names, chunk_size):
        yield first, part
        first += part.n_rows


def _group_batches(sizes: Floats, most_rows: int) -> Iterator[range]:
    """Split the groups into runs of at most ``most_rows`` rows, or of one group."""
    start = 0
    batch_rows = 0.0
    for group, size in enumerate(sizes):
        if batch_rows > 0 and batch_rows + size > most_rows:
            yield range(start, group)
            start = group
            batch_rows = 0.0
        batch_rows += size
    yield range(start, len(sizes))


def _groups_in(job: Job, part: TablePart) -> set[int]:
    return {group for frame in part.frames() for group in np.unique(job.groups(frame)).tolist()}


def _group_tasks(census: Census, job: Job, sizes: Floats, chunk_size: int) -> Iterator[_GroupsTask]:
    """Yield batches of groups: with their rows, or with the parts that a worker must read."""
    batches = _group_batches(sizes, _GATHERED_CHUNKS * chunk_size)
    if not census.source.workers_can_read:
        for wanted in batches:
            yield wanted, _gather(job, _part_tasks(census, job, chunk_size), wanted)
        return
    parts = list(_part_tasks(census, job, chunk_size))
    group_column = job.column or job.decoder.census.area
    groups_by_part = [_groups_in(job, part) for part in census.source.parts(group_column.names)]
    for wanted in batches:
        needed_parts = [
            part
            for part, groups in zip(parts, groups_by_part, strict=True)
            if not groups.isdisjoint(wanted)
        ]
        yield wanted, needed_parts


def _run_tasks(
    census: Census, function: Callable[[Any], Any], tasks: Iterable[Any], work: Work
) -> Iterator[Any]:
    """Yield the tasks' results in order, from the user's executor or else from threads."""
    if work.executor is None:
        return map_on_threads(function, tasks)
    ahead = _LIGHT_TASKS_AHEAD if census.source.workers_can_read else _HEAVY_TASKS_AHEAD
    return map_in_order(function, tasks, work.executor, ahead=ahead)


def _with_row_count(function: Callable[[PartTask], Any], task: PartTask) -> tuple[int, Any]:
    _, part = task
    return part.n_rows, function(task)


def map_parts(
    census: Census, job: Job, function: Callable[[PartTask], Any], work: Work, title: str
) -> Iterator[Any]:
    """Run a function on each part of the census, with its first row's position."""
    tasks = _part_tasks(census, job, work.chunk_size)
    with progress(title, census.n_rows, work.progressbar) as advance:
        for n_rows, result in _run_tasks(census, partial(_with_row_count, function), tasks, work):
            yield result
            advance(n_rows)


def _outcomes(census: Census, job: Job, sizes: Floats, work: Work) -> Iterator[_Outcome]:
    """Run the pass by groups if any target needs them whole, and otherwise by parts."""
    if job.gathered:
        group_tasks = _group_tasks(census, job, sizes, work.chunk_size)
        return _run_tasks(census, partial(_evaluate_groups, job), group_tasks, work)
    # A small census is cut finer, so that every core has some of it.
    even_share = math.ceil(census.n_rows / (2 * available_cores()))
    chunk_size = min(work.chunk_size, max(even_share, _FEWEST_TASK_ROWS))
    return _run_tasks(census, partial(_sum_part, job), _part_tasks(census, job, chunk_size), work)


def _from_weighted_sums(target: Target, sums: Floats, masses: Floats) -> Floats:
    """Return a target's (group, draw) values. ``masses`` are the groups' total weights."""
    if target.kind == "total":
        return sums
    means = sums / masses[:, None]
    if target.kind == "poverty_rate":
        return np.minimum(means, 1)  # the masses are rounded too
    return means


def predict_census(
    census: Census, job: Job, sizes: Floats, masses: Floats, work: Work
) -> tuple[list[Floats], Sequence[bool]]:
    """Return each target's (draw, group) values, and whether it grows without bound with y."""
    outcomes = _outcomes(census, job, sizes, work)
    sums = _Sums.zeros(job, np.arange(len(sizes)))
    gathered_values = np.empty((len(job.gathered), len(sizes), job.simulator.n_draws))
    bounded_kinds = (*POVERTY, EQUAL)
    is_unbounded = {target: target.kind not in bounded_kinds for target in job.summed}
    with progress("Predicting the census", census.n_rows, work.progressbar) as advance:
        for outcome in outcomes:
            if outcome.sums is not None:
                sums.add(outcome.sums)
            for group, group_values in outcome.values.items():
                gathered_values[:, group] = group_values
            if outcome.unbounded is not None:
                is_unbounded.update(zip(job.gathered, outcome.unbounded, strict=True))
            advance(outcome.n_rows)
    census.source.check_unchanged()

    by_target = dict(zip(job.gathered, gathered_values, strict=True))
    for target, target_sums in zip(job.summed, sums.high + sums.low, strict=True):
        by_target[target] = _from_weighted_sums(target, target_sums, masses)
    values = [np.ascontiguousarray(by_target[target].T) for target in job.targets]
    return values, [is_unbounded[target] for target in job.targets]
