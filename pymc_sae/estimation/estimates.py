"""Tables and labelled draws of targets, benchmarked or not."""

from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.text import listing, quoted, whole_number
from pymc_sae.errors import DataError
from pymc_sae.estimation.benchmark_figures import benchmark_level, check_benchmark, outside_figures
from pymc_sae.estimation.benchmarking import Constraint, shifted_summary
from pymc_sae.estimation.census_pass import Work
from pymc_sae.estimation.direct_estimates import direct_table
from pymc_sae.estimation.grouping import OVERALL, By, Grouping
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
    shifted_to: Floats | None = None  # the estimates, under benchmark="direct"
    note: str = ""


def _direct_figure(predictor: Predictor, target: Target) -> Floats:
    data = predictor.run.data
    if data.units.weight is None and (data.areas.n == 0).any():
        raise DataError(
            'benchmark="direct" needs survey weights when some areas are unsampled. Name their '
            "column with weights= in prepare; for a simple random sample, a constant serves."
        )
    return direct_table(data, target, predictor.grouping(OVERALL), 0.9)["estimate"].to_numpy()


def _benchmarked(
    predictor: Predictor, target: Target, areas: Predicted, groups: Grouping, benchmark: Any
) -> _Answer:
    level, weights = predictor.grouping(benchmark_level(benchmark)), predictor.weights(target)
    is_direct = isinstance(benchmark, str)
    figures = _direct_figure(predictor, target) if is_direct else outside_figures(benchmark, level)
    constraint = Constraint(
        level, figures, weights, target.bounds(predictor.run.data.response.least)
    )
    if is_direct:
        estimate = summarise(areas.values, areas.heavy, 0.9)["estimate"]
        moved = groups.combine(constraint.apply(estimate[None], areas.values)[0], weights)
        note = (
            f"Benchmarked to the direct estimate {figures[0]:.6g}. It comes from the same sample, "
            "so each squared shift is added to the variance."
        )
        return _Answer(target, predictor.combined(target, areas, groups), moved, note)
    # Means are reported from here on: they add up, and the figures bound them.
    conditioned = Predicted(
        constraint.apply(areas.values, areas.values), areas.numbers, np.zeros_like(areas.heavy)
    )
    given = f"{figures[0]:.6g}" if len(figures) == 1 else f"figures by {level.labels.name}"
    note = f"Benchmarked to the outside {'figure ' * (len(figures) == 1)}{given}, taken as exact."
    return _Answer(target, predictor.combined(target, conditioned, groups), note=note)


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
    predicted = predictor.predict(
        targets, predictor.grouping(None), request.max_draws, request.work
    )
    pairs = zip(targets, predicted, strict=True)
    return [_benchmarked(predictor, *pair, groups, benchmark) for pair in pairs], groups, several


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
        if answer.shifted_to is not None:
            bounds = answer.target.bounds(predictor.run.data.response.least)
            summary = shifted_summary(summary, answer.shifted_to, bounds)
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
    if isinstance(request.benchmark, str) and request.benchmark == "direct":
        raise DataError(
            'benchmark="direct" adjusts estimates and their variances, and defines no draws. Use '
            "estimates, or give an outside figure."
        )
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
