"""Tables and labelled draws of targets, benchmarked or not."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sae._runtime.text import listing, quoted, whole_number
from pymc_sae.errors import DataError
from pymc_sae.estimation.benchmark_figures import (
    Figures,
    benchmark_figures,
    benchmark_level,
    check_benchmark,
)
from pymc_sae.estimation.benchmarking import Constraint
from pymc_sae.estimation.census_pass import Work
from pymc_sae.estimation.grouping import By, Grouping
from pymc_sae.estimation.prediction import Predicted, Predictor
from pymc_sae.estimation.summaries import MEDIAN_NOTE, estimates_table, summarise
from pymc_sae.estimation.targets import Target, as_targets


@dataclass(frozen=True)
class Request:
    """What `Fit.estimates` or `Fit.draws` was asked for."""

    target: Any
    by: By
    benchmark: Any
    max_draws: int | None
    work: Work

    @classmethod
    def checked(
        cls,
        target: Any,
        by: By,
        benchmark: Any,
        max_draws: int | None,
        executor: Executor | None,
        chunk_size: int,
        progressbar: bool,
    ) -> "Request":
        """Check the arguments that say how to work."""
        most = None if max_draws is None else whole_number("max_draws", max_draws, 8)
        return cls(
            target,
            by,
            benchmark,
            most,
            Work(executor, progressbar, whole_number("chunk_size", chunk_size, 1)),
        )


@dataclass(frozen=True)
class _Answer:
    target: Target
    predicted: Predicted
    note: str = ""


def _benchmarked(
    predictor: Predictor, target: Target, areas: Predicted, groups: Grouping, figures: Figures
) -> _Answer:
    run = predictor.run
    bounds = target.bounds(max(run.data.response.least, run.structure.least))
    constraint = Constraint(figures, predictor.weights(target), bounds, run.settings.seed)
    # Where a figure holds the areas, means are reported: they add up, and the figure bounds them.
    held = ~np.isnan(figures.values) & (figures.same_survey | (figures.sd == 0))
    heavy = areas.heavy & ~held[figures.groups.whole_areas("A benchmark")]
    moved = Predicted(constraint.apply(areas.values), areas.numbers, heavy)
    return _Answer(target, predictor.combined(target, moved, groups), figures.note)


def _answers(predictor: Predictor, request: Request) -> tuple[list[_Answer], Grouping, bool]:
    targets, several = as_targets(request.target)
    groups, benchmark = predictor.grouping(request.by), request.benchmark
    if benchmark is None:
        predicted = predictor.predict(targets, groups, request.max_draws, request.work)
        return [_Answer(*pair) for pair in zip(targets, predicted, strict=True)], groups, several

    level = predictor.grouping(benchmark_level(benchmark))
    for grouping in (groups, level):
        grouping.whole_areas("A benchmark")
    check_benchmark(targets, benchmark)
    figures = [benchmark_figures(predictor.run.data, t, level, benchmark) for t in targets]
    predicted = predictor.predict(
        targets, predictor.grouping(None), request.max_draws, request.work
    )
    answers = [
        _benchmarked(predictor, target, areas, groups, own)
        for target, areas, own in zip(targets, predicted, figures, strict=True)
    ]
    return answers, groups, several


def _notes(predictor: Predictor, answer: _Answer, groups: Grouping) -> str:
    heavy, (chains, length) = answer.predicted.heavy, predictor.run.draws.shape
    notes = [answer.note]
    if heavy.any():
        notes.append(
            MEDIAN_NOTE.format(where="" if heavy.all() else f" for {listing(groups.labels[heavy])}")
        )
    if len(answer.predicted.numbers) < length:
        notes.append(f"From {len(answer.predicted.values):,} of the {chains * length:,} draws.")
    return " ".join(filter(None, notes))


def estimates(predictor: Predictor, request: Request, ci_prob: float) -> pd.DataFrame:
    """Make the table that `Fit.estimates` returns."""
    answers, groups, several = _answers(predictor, request)
    tables, notes = {}, {}
    for answer in answers:
        summary = summarise(answer.predicted.values, answer.predicted.heavy, ci_prob)
        tables[answer.target.name] = estimates_table(groups, summary)
        notes[answer.target.name] = _notes(predictor, answer, groups)
    if several:
        table = pd.concat(tables, names=["target"])
        note = " ".join(f"{quoted(name)}: {note}" for name, note in notes.items() if note)
        table.attrs.update(target=list(tables), note=note)
    else:
        ((name, table),) = tables.items()
        table.attrs.update(target=name, note=notes[name])
    definitions = {a.target.name: a.target.definition for a in answers if a.target.function is None}
    table.attrs.update(ci_prob=ci_prob, definitions=definitions)
    return table


def labelled_draws(predictor: Predictor, request: Request) -> xr.DataArray:
    """Make the array that `Fit.draws` returns."""
    if isinstance(request.target, list | tuple | dict):
        raise DataError("draws takes one target at a time.")
    (answer,), groups, _ = _answers(predictor, request)
    numbers, chains = answer.predicted.numbers, predictor.run.draws.shape[0]
    return xr.DataArray(
        answer.predicted.values.reshape(chains, len(numbers), -1).copy(),
        coords={"chain": np.arange(chains), "draw": numbers, "area": groups.labels.to_numpy()},
        dims=("chain", "draw", "area"),
        name=answer.target.name,
    )
