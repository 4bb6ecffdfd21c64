"""Tables and labelled draws of targets, benchmarked or not."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import listing, notify, quoted, whole_number
from pymc_sae.errors import DataError
from pymc_sae.estimation.benchmarks.constraint import Constraint
from pymc_sae.estimation.benchmarks.figures import (
    Figures,
    benchmark_figures,
    benchmark_level,
    check_benchmark,
)
from pymc_sae.estimation.grouping import By, Grouping
from pymc_sae.estimation.prediction.census.tasks import Work
from pymc_sae.estimation.prediction.predictor import Predicted, Predictor
from pymc_sae.estimation.results.ranks import Standings
from pymc_sae.estimation.results.record import TableRecord
from pymc_sae.estimation.results.summaries import (
    MEDIAN_NOTE,
    add_weighted_population,
    estimates_table,
    summarise,
)
from pymc_sae.estimation.targets.measures import RATIOS
from pymc_sae.estimation.targets.reading import as_targets
from pymc_sae.estimation.targets.target import Target
from pymc_sae.estimation.targets.undefined import why_undefined
from pymc_sae.models.spec import target_in_own_units
from pymc_sae.sampling.run import Run


@dataclass(frozen=True)
class Request:
    """What `Fit.estimates` or `Fit.draws` was asked for."""

    targets: list[Target]
    several: bool = False  # they came as a list or a dict, so the table is indexed by target
    by: By = None
    benchmark: Any = None
    max_draws: int | None = None
    work: Work = Work()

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
        """Check the targets, and the arguments that say how to work."""
        most = None if max_draws is None else whole_number("max_draws", max_draws, 8)
        work = Work(executor, progressbar, whole_number("chunk_size", chunk_size, 1))
        targets, several = as_targets(target)
        return cls(targets, several, by, benchmark, most, work)


@dataclass(frozen=True)
class Answer:
    """One target's draws and their summary."""

    target: Target
    predicted: Predicted
    summary: dict[str, Floats]
    areas: Predicted | None  # the areas' own draws, if they were needed or are free
    figures: Figures | None  # what it was benchmarked to


@dataclass(frozen=True)
class Answers:
    """What a request gave."""

    each: list[Answer]
    groups: Grouping
    several: bool
    benchmarked: bool
    ci_prob: float
    companions: list[Floats]  # the draws of further targets that shared the pass over the census
    companion_groups: Grouping


def _response_range(run: Run) -> tuple[float, float]:
    """Give what the transform, the model and the response's own values all allow."""
    least, most = run.data.bounds
    return max(least, run.data.response.least, run.structure.least), most


def _benchmarked(
    predictor: Predictor, target: Target, areas: Predicted, figures: Figures
) -> Predicted:
    run = predictor.run
    sizes = run.data.areas.mass if target.kind == "total" else np.ones(len(run.data.areas.n))
    bounds = np.outer(target.bounds(*_response_range(run)), sizes)
    constraint = Constraint(figures, predictor.weights(target), bounds, run.settings.seed)
    # Where a figure holds the areas, means are reported: they add up, and the figure bounds them.
    held = ~np.isnan(figures.values) & (figures.same_survey | (figures.sd == 0))
    heavy = areas.heavy & ~held[figures.groups.whole_areas("A benchmark")]
    return Predicted(constraint.apply(areas.values), areas.numbers, heavy)


def _figures(
    predictor: Predictor, targets: list[Target], groups: Grouping, benchmark: Any
) -> list[Figures]:
    level = predictor.grouping(benchmark_level(benchmark))
    for grouping in (groups, level):
        grouping.whole_areas("A benchmark")
    check_benchmark(targets, benchmark)
    return [benchmark_figures(predictor.run.data, own, level, benchmark) for own in targets]


def _undefined_note(target: Target, groups: Grouping, estimates: Floats) -> str:
    is_undefined = np.isnan(estimates)
    if target.function is not None or not is_undefined.any():
        return ""
    where = "" if is_undefined.all() else f" for {listing(groups.labels[is_undefined])}"
    return f"There is no estimate of {quoted(target.name)}{where}. It {why_undefined(target)}"


def _notice_undefined(target: Target, groups: Grouping, estimates: Floats, several: bool) -> None:
    """Say where a target has no estimate. Asked for alone, one that cannot serve is an error."""
    if not (target.predicts_units and (note := _undefined_note(target, groups, estimates))):
        return
    if several or target.kind in RATIOS:
        notify(note)
    else:
        raise DataError(f"The target {quoted(target.name)} {why_undefined(target)}")


def answer(
    predictor: Predictor, request: Request, ci_prob: float, companions: Sequence[Target] = ()
) -> Answers:
    """Predict, benchmark and summarise the targets."""
    targets, several, benchmark = request.targets, request.several, request.benchmark
    groups, areas = predictor.grouping(request.by), predictor.grouping(None)
    figures = [] if benchmark is None else _figures(predictor, targets, groups, benchmark)
    adds_up = groups.of_area is not None and all(own.adds_up for own in targets)
    level = areas if adds_up or figures or groups.labels is areas.labels else groups
    wanted = [*targets, *companions]
    predicted, each = predictor.predict(wanted, level, request.max_draws, request.work), []
    for k, (target, own) in enumerate(zip(targets, predicted, strict=False)):
        if figures and not np.isnan(own.values).any():
            own = _benchmarked(predictor, target, own, figures[k])
        shown = predictor.combined(target, own, groups) if level is areas else own
        weights = groups.overall_weights(target.kind == "total")
        summary = summarise(shown.source, shown.heavy, ci_prob, weights)
        _notice_undefined(target, groups, summary["estimate"], several)
        by_area = own if level is areas else None
        each.append(Answer(target, shown, summary, by_area, figures[k] if figures else None))
    more = [own.values for own in predicted[len(targets) :]]
    return Answers(each, groups, several, bool(figures), ci_prob, more, level)


def _scale(run: Run, target: Target) -> str:
    """Name the scale of a target that is not in the response's units."""
    if target.kind != "theta" or (run.structure.amount and run.data.response.kind == "identity"):
        return ""
    return run.data.response.written if run.structure.amount else "log odds"


def _notes(run: Run, answer: Answer, groups: Grouping) -> list[tuple[str, str]]:
    """Give each note as the analyst gets it, and as a reader of the report does."""
    heavy, (chains, length) = answer.predicted.heavy, run.draws.shape
    notes = [(answer.figures.note, answer.figures.note)] if answer.figures else []
    if scale := _scale(run, answer.target):
        column, fact = quoted(run.data.response.column), f"Theta is on the scale of {scale}"
        if other := target_in_own_units(run.data):
            advice = f'Estimate "{other}" for {column} in its own units.'
        else:
            advice = f"Estimates of {column} in its own units need a census."
        analyst = f"{fact}, so it has no CV and no flag. {advice}"
        notes.append(
            (analyst, f"{fact}, and not in the units of {column}. It has no CV and no flag.")
        )
    estimates = answer.summary["estimate"]
    if answer.target.predicts_units and (note := _undefined_note(answer.target, groups, estimates)):
        notes.append((note, note))
    if (heavy & ~np.isnan(estimates)).any():
        where = "" if heavy.all() else f" for {listing(groups.labels[heavy])}"
        reader = (
            f"The estimate{where} is a median: the true value is as likely to be above it as "
            "below. That is the usual summary for a quantity with a long tail."
        )
        notes.append((MEDIAN_NOTE.format(where=where), reader))
    if len(answer.predicted.numbers) < length:
        notes.append(
            (f"From {answer.predicted.source.shape[0]:,} of the {chains * length:,} draws.", "")
        )
    return notes


def as_table(
    run: Run, answers: Answers, standings: Standings | None = None
) -> tuple[pd.DataFrame, TableRecord]:
    """Make the table that `Fit.estimates` returns, and its record, which has no verdict yet."""
    standings = standings or Standings()
    tables, notes, plain, scales = {}, {}, {}, {}
    for own in answers.each:
        name = own.target.name
        tables[name] = estimates_table(answers.groups, own.summary)
        add_weighted_population(tables[name], run.data, answers.groups)
        if standings.ranks or standings.threshold is not None:
            standings.add_from_draws(tables[name], own.predicted.values, answers.ci_prob)
        pairs = _notes(run, own, answers.groups)
        notes[name] = " ".join(analyst for analyst, _ in pairs)
        plain[name] = [reader for _, reader in pairs if reader]
        if scale := _scale(run, own.target):
            tables[name]["cv"], scales[name] = np.nan, scale
    if answers.several:
        table = pd.concat(tables, names=["target"])
        note = " ".join(f"{quoted(name)}: {note}" for name, note in notes.items() if note)
    else:
        table, note = tables[name], notes[name]
    targets = [own.target for own in answers.each]
    record = TableRecord(
        target=list(tables) if answers.several else name,
        ci_prob=answers.ci_prob,
        threshold=standings.threshold,
        note=note,
        notes=plain,
        definitions={
            target.name: target.definition for target in targets if target.function is None
        },
        scales=scales,
    )
    return table, record


def as_draws(run: Run, answers: Answers) -> xr.DataArray:
    """Make the array that `Fit.draws` returns."""
    (own,), chains, labels = answers.each, run.draws.shape[0], answers.groups.labels
    numbers = own.predicted.numbers
    return xr.DataArray(
        own.predicted.values.reshape(chains, len(numbers), -1).copy(),
        coords={"chain": np.arange(chains), "draw": numbers, "area": labels.to_numpy()},
        dims=("chain", "draw", "area"),
        name=own.target.name,
    )
