"""One pass over the census, split into tasks that any executor can run.

Sums are made part by part, wherever the rows lie. A Gini, a quantile or a user's function needs
all of a group's units together, so then each task gathers the rows of some whole groups.
"""

from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import BLOCK_VALUES, Floats, Ints, blocks, members
from pymc_sae._runtime.present.progress import progress
from pymc_sae._runtime.workers import available_cores, map_in_order, map_on_threads
from pymc_sae.data.population.added_columns import ColumnReader
from pymc_sae.data.population.census import Census, LabelColumn
from pymc_sae.estimation.prediction.census.kernel import SUMMED, add_sums, simulate
from pymc_sae.estimation.prediction.census.posterior import (
    CensusUnits,
    Posterior,
    for_rates_alone,
    replayed,
)
from pymc_sae.estimation.targets.measures import POVERTY
from pymc_sae.estimation.targets.target import Target
from pymc_sae.structure.blocks import Rows
from pymc_sae.structure.model import Structure
from pymc_sae.structure.population import PIECE_ROWS, RowDecoder
from pymc_sae.tables.source import CHUNK_ROWS, Part

_GATHERED_CHUNKS = 5


@dataclass(frozen=True)
class Work:
    """How to run long work. Nothing here changes a result."""

    executor: Executor | None = None
    progressbar: bool = False
    chunk_size: int = CHUNK_ROWS


class Chunk(NamedTuple):
    """Decoded census rows."""

    units: CensusUnits
    rows: Rows

    def take(self, kept: Ints | slice) -> "Chunk":
        """Keep some rows."""
        return Chunk(CensusUnits._make(column[kept] for column in self.units), self.rows.take(kept))


class Observed(NamedTuple):
    """The responses that census units keep, in order of their positions in the census.

    These are plain arrays, because threads share them and a pandas index builds its look-up table
    on first use, with no lock.
    """

    position: Ints
    response: Floats

    def at(self, position: Ints) -> Floats:
        """Give some census rows' responses, with NaN for those that must be predicted."""
        if not len(self.position):
            return np.full(len(position), np.nan)
        nearest = np.searchsorted(self.position, position).clip(max=len(self.position) - 1)
        return np.where(self.position[nearest] == position, self.response[nearest], np.nan)


@dataclass(frozen=True)
class Job:
    """What every task of a pass needs."""

    decoder: RowDecoder
    structure: Structure
    posterior: Posterior
    targets: list[Target]
    of_area: Ints | None
    column: LabelColumn | None  # of groups that cut across areas
    observed: Observed
    lines: Mapping[str, ColumnReader]  # by the name that a target gives its column
    medians: Floats | None = None  # the population's, by draw

    @property
    def summed(self) -> list[Target]:
        """The targets that are weighted sums."""
        return [target for target in self.targets if target.kind in SUMMED]

    @property
    def gathered(self) -> list[Target]:
        """The targets that need whole groups."""
        return [target for target in self.targets if target.kind not in SUMMED]

    @property
    def names(self) -> list[str]:
        """The columns to read."""
        lines = [reader.name for reader in self.lines.values()]
        return list(
            dict.fromkeys(self.decoder.names + lines + (self.column.names if self.column else []))
        )

    def _arguments(self, frame: pd.DataFrame) -> Floats:
        arguments = np.empty((len(frame), len(self.summed)))
        for own, target in zip(arguments.T, self.summed, strict=True):
            own[:] = (
                self.lines[target.line_column].read(frame)
                if target.line_column
                else target.argument
            )
        return arguments

    def groups(self, frame: pd.DataFrame) -> Ints:
        """Give each row's group."""
        if self.column is not None:
            return self.column.read(frame)
        assert self.of_area is not None
        return self.of_area[self.decoder.census.area.read(frame)]

    def rows(self, first: int, part: Part, wanted: range | None = None) -> Iterator[Chunk]:
        """Decode a part that starts at position ``first``, keeping the wanted groups."""
        for whole in part.frames():
            frame, group, position = whole, self.groups(whole), first + np.arange(len(whole))
            first += len(whole)
            if wanted is not None:
                keep = (group >= wanted.start) & (group < wanted.stop)
                frame, group, position = frame[keep], group[keep], position[keep]
            if len(frame):
                units = CensusUnits(
                    position,
                    group,
                    self.decoder.census.weights(frame),
                    self.observed.at(position),
                    self._arguments(frame),
                )
                yield Chunk(units, self.decoder.rows(frame))


class _Sums(NamedTuple):
    groups: Ints
    high: Floats
    low: Floats


class _Outcome(NamedTuple):
    n_rows: int
    sums: list[_Sums]
    values: dict[int, Floats]  # by group: (gathered target, draw)
    unbounded: list[bool] | None = None


def _sums_of(job: Job, chunk: Chunk) -> list[_Sums]:
    if not job.summed:
        return []
    groups, local = np.unique(chunk.units.group, return_inverse=True)
    high, low = (np.zeros((len(job.summed), len(groups), job.posterior.keys.size)) for _ in "hl")
    kinds = np.array([SUMMED[target.kind] for target in job.summed])
    ones = np.ones(job.posterior.keys.size)
    factors = np.array([job.medians if target.relative else ones for target in job.summed])
    posterior, units = job.posterior, chunk.units._replace(group=local)
    if all(target.kind == "poverty_rate" and not target.relative for target in job.summed):
        posterior, units = for_rates_alone(posterior, units)
    are_counted = bool((units.weight == 1).all())
    for piece in map(Chunk(units, chunk.rows).take, blocks(len(local), PIECE_ROWS)):
        add_sums(
            posterior,
            piece.units,
            replayed(job.structure, piece.rows),
            kinds,
            factors,
            high,
            low,
            are_counted,
        )
    return [_Sums(groups, high, low)]


def _sum_part(job: Job, task: tuple[int, Part]) -> _Outcome:
    total: list[_Sums] = []
    for rows in job.rows(*task):
        total += _sums_of(job, rows)
        if len(total) > 1:
            groups = np.union1d(total[0].groups, total[1].groups)
            high, low = np.zeros((2, len(job.summed), len(groups), job.posterior.keys.size))
            for sums in total:
                _add(high, low, sums._replace(groups=np.searchsorted(groups, sums.groups)))
            total = [_Sums(groups, high, low)]
    return _Outcome(task[1].n_rows, total, {})


def _add(high: Floats, low: Floats, sums: _Sums) -> None:
    before = high[:, sums.groups]
    with np.errstate(invalid="ignore"):
        total = before + sums.high
        added = total - before
        low[:, sums.groups] += (before - (total - added)) + (sums.high - added) + sums.low
    high[:, sums.groups] = total


def _grows_without_bound(target: Target, y: Floats, weights: Floats) -> bool:
    """Try a user's function on huge values, to learn whether its posterior mean can be infinite."""
    if target.function is None:
        return target.kind in ("quantile", "quintile_share")
    huge = [(np.abs(y) + 1) * factor for factor in (1e6, 1e9)]
    try:
        with np.errstate(all="ignore"):
            smaller, larger = np.abs(target.evaluate(np.array(huge), weights))
    except Exception:  # it never meets such values in earnest
        return True
    return not larger <= 10 * smaller


def _gather(job: Job, parts: Iterable[tuple[int, Part]], wanted: range) -> Chunk:
    pieces = [chunk for first, part in parts for chunk in job.rows(first, part, wanted)]
    units = map(np.concatenate, zip(*(own.units for own in pieces), strict=True))
    return Chunk(CensusUnits._make(units), Rows.joined([own.rows for own in pieces]))


def _evaluate_groups(job: Job, task: tuple[range, Chunk | list[tuple[int, Part]]]) -> _Outcome:
    wanted, source = task
    chunk = source if isinstance(source, Chunk) else _gather(job, source, wanted)
    values, unbounded = {}, None
    rows_of = members(chunk.units.group - wanted.start, len(wanted))
    for group, own in zip(wanted, rows_of, strict=True):
        units, rows = chunk if len(wanted) == 1 else chunk.take(own)
        design = replayed(job.structure, rows)
        values[group] = np.empty((len(job.gathered), job.posterior.keys.size))
        for block in blocks(job.posterior.keys.size, BLOCK_VALUES // (2 * len(own))):
            y = np.ascontiguousarray(
                simulate(job.posterior, units, design, block.start, block.stop).T
            )
            values[group][:, block] = [target.evaluate(y, units.weight) for target in job.gathered]
            if group == 0 and block.start == 0:
                unbounded = [_grows_without_bound(t, y[0], units.weight) for t in job.gathered]
    return _Outcome(len(chunk.units.position), _sums_of(job, chunk), values, unbounded)


def _positioned(parts: Iterable[Part]) -> Iterator[tuple[int, Part]]:
    first = 0
    for part in parts:
        yield first, part
        first += part.n_rows


def _batches(sizes: Floats, most: int) -> Iterator[range]:
    """Split the groups into runs of at most ``most`` rows, or of one group."""
    start, held = 0, 0.0
    for group, size in enumerate(sizes):
        if held and held + size > most:
            yield range(start, group)
            start, held = group, 0.0
        held += size
    yield range(start, len(sizes))


def _gathering_tasks(
    census: Census, job: Job, names: list[str], sizes: Floats, rows: int
) -> Iterator[Any]:
    source, batches = census.source, _batches(sizes, _GATHERED_CHUNKS * rows)
    if not source.workers_can_read:
        for wanted in batches:
            yield wanted, _gather(job, _positioned(source.parts(names, rows)), wanted)
        return
    parts = list(_positioned(source.parts(names, rows)))
    present = [
        {group for frame in part.frames() for group in np.unique(job.groups(frame)).tolist()}
        for part in source.parts((job.column or job.decoder.census.area).names)
    ]
    for wanted in batches:
        yield (
            wanted,
            [part for part, own in zip(parts, present, strict=True) if not own.isdisjoint(wanted)],
        )


def _outcomes(
    census: Census, run: Callable[[Any], Any], tasks: Iterable[Any], work: Work
) -> Iterator[Any]:
    if work.executor is None:
        return map_on_threads(run, tasks)
    # A task that carries its rows is heavy, and one that names them is light.
    return map_in_order(
        run, tasks, work.executor, ahead=64 if census.source.workers_can_read else 8
    )


def _with_rows(run: Callable[[tuple[int, Part]], Any], task: tuple[int, Part]) -> tuple[int, Any]:
    return task[1].n_rows, run(task)


def map_parts(
    census: Census, job: Job, run: Callable[[tuple[int, Part]], Any], work: Work, title: str
) -> Iterator[Any]:
    """Run a function on each part of the census, with its first row's position."""
    tasks = _positioned(census.source.parts(job.names, work.chunk_size))
    with progress(title, census.n_rows, work.progressbar) as advance:
        for n_rows, result in _outcomes(census, partial(_with_rows, run), tasks, work):
            yield result
            advance(n_rows)


def predict_census(
    census: Census, job: Job, sizes: Floats, masses: Floats, work: Work
) -> tuple[list[Floats], Sequence[bool]]:
    """Give each target's (draw, group) values, and whether it grows without bound with y."""
    names = job.names
    run: Callable[[Any], _Outcome] = partial(_evaluate_groups if job.gathered else _sum_part, job)
    if job.gathered:
        tasks = _gathering_tasks(census, job, names, sizes, work.chunk_size)
    else:
        # A small census is cut finer, so that every core has some of it.
        rows = min(work.chunk_size, max(-(-census.n_rows // (2 * available_cores())), 2000))
        tasks = _positioned(census.source.parts(names, rows))
    outcomes = _outcomes(census, run, tasks, work)

    n_draws = job.posterior.keys.size
    high, low = np.zeros((2, len(job.summed), len(sizes), n_draws))
    values = np.empty((len(job.gathered), len(sizes), n_draws))
    unbounded = {target: target.kind not in POVERTY for target in job.summed}
    with progress("Predicting the census", census.n_rows, work.progressbar) as advance:
        for outcome in outcomes:
            for sums in outcome.sums:
                _add(high, low, sums)
            for group, own in outcome.values.items():
                values[:, group] = own
            if outcome.unbounded is not None:
                unbounded.update(zip(job.gathered, outcome.unbounded, strict=True))
            advance(outcome.n_rows)
    census.source.check_unchanged()

    results = dict(zip(job.gathered, values, strict=True))
    for target, total in zip(job.summed, high + low, strict=True):
        results[target] = total if target.kind == "total" else total / masses[:, None]
        if target.kind == "poverty_rate":
            results[target] = np.minimum(results[target], 1)  # the masses are rounded too
    return [np.ascontiguousarray(results[t].T) for t in job.targets], [
        unbounded[t] for t in job.targets
    ]
