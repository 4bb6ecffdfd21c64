"""From a request to the draws of its targets, benchmarked or not, and their summaries."""

from collections.abc import Sequence
from concurrent.futures import Executor
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from pymc_sae._runtime.arguments import whole_number
from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.constants.prediction import LEAST_MAX_DRAWS
from pymc_sae.errors import DataError
from pymc_sae.estimation.benchmarks.applying import Benchmark
from pymc_sae.estimation.benchmarks.by_target import left_alone_note
from pymc_sae.estimation.benchmarks.figures import Figures
from pymc_sae.estimation.grouping import OVERALL, By, Grouping
from pymc_sae.estimation.nesting import Nesting
from pymc_sae.estimation.prediction.census.tasks import Work
from pymc_sae.estimation.prediction.predictor import Predicted, Predictor
from pymc_sae.estimation.results.summaries import (
    summarise,
    summarise_defined_draws,
)
from pymc_sae.estimation.targets.for_model import targets_for_model
from pymc_sae.estimation.targets.measures import RATIOS
from pymc_sae.estimation.targets.reading import as_targets
from pymc_sae.estimation.targets.target import Target
from pymc_sae.estimation.targets.undefined import why_undefined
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
    built_from: By = None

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
        built_from: By = None,
    ) -> "Request":
        """Check the targets, and the arguments that say how to work."""
        if max_draws is not None:
            max_draws = whole_number("max_draws", max_draws, LEAST_MAX_DRAWS)
        work = Work(executor, progressbar, whole_number("chunk_size", chunk_size, 1))
        targets, several = as_targets(target)
        return cls(targets, several, by, benchmark, max_draws, work, built_from)

    def for_model(self, run: Run) -> "Request":
        """Match the targets to a fit. Doing so again changes nothing."""
        targets, several = targets_for_model(run, self.targets, self.several)
        return replace(self, targets=targets, several=several)


@dataclass(frozen=True)
class Answer:
    """One target's draws and their summary."""

    target: Target
    predicted: Predicted
    summary: dict[str, Floats]
    areas: Predicted | None  # the areas' own draws, if they were needed or are free
    figures: Figures | None  # what it was benchmarked to
    # Where medians of finer groups were added up: the same sum for everyone, in each period.
    overall_estimates: Floats | None = None
    is_sum_of_medians: bool = False


@dataclass(frozen=True)
class Answers:
    """What a request gave."""

    each: list[Answer]
    groups: Grouping
    several: bool
    ci_prob: float
    companions: list[Floats]  # the draws of further targets that shared the pass over the census
    companion_groups: Grouping

    def benchmark_note(self, result: Answer) -> str:
        """Say what a target was benchmarked to, or why it was not although others were."""
        if result.figures:
            return result.figures.note
        return left_alone_note(result.target) if any(each.figures for each in self.each) else ""


def undefined_note(target: Target, groups: Grouping, estimates: Floats) -> str:
    """Say where and why a built-in target has no estimate, or return "" if there is no need."""
    is_undefined = np.isnan(estimates)
    if not target.predicts_units or target.function is not None or not is_undefined.any():
        return ""
    where = "" if is_undefined.all() else f" for {listing(groups.labels[is_undefined])}"
    return f"There is no estimate of {quoted(target.name)}{where}. It {why_undefined(target)}"


def _notice_undefined(target: Target, groups: Grouping, estimates: Floats, several: bool) -> None:
    """Say where a target has no estimate. Asked for alone, one that cannot serve is an error."""
    note = undefined_note(target, groups, estimates)
    if not note:
        return
    if several or target.kind in RATIOS or target.is_ratio:
        notify(note)
    else:
        raise DataError(f"The target {quoted(target.name)} {why_undefined(target)}")


@dataclass(frozen=True)
class _Levels:
    """The groups of a table, and those that its estimates are built from."""

    predictor: Predictor
    groups: Grouping
    nesting: Nesting | None  # if the user named finer groups

    @classmethod
    def of(cls, predictor: Predictor, request: Request) -> "_Levels":
        groups = predictor.grouping(request.by)
        if request.built_from is None:
            return cls(predictor, groups, None)
        finest = predictor.grouping(request.built_from)
        return cls(predictor, groups, Nesting.checked(predictor.run.data, finest, groups))

    @property
    def finest(self) -> Grouping:
        return self.groups if self.nesting is None else self.nesting.parts

    @property
    def for_sums(self) -> Grouping:
        """What is predicted, and moved by a benchmark: the areas, unless groups cut across them."""
        return self.finest if self.finest.of_area is None else self.predictor.grouping(None)

    def _with_medians_added_up(self, result: Answer, finest: Predicted, ci_prob: float) -> Answer:
        """Give groups the sums of their parts' estimates. Medians would not add up otherwise."""
        assert self.nesting is not None
        target = result.target
        of_parts = summarise(finest.source, finest.heavy, ci_prob)["estimate"]
        whole = Nesting.checked(
            self.predictor.run.data, self.finest, self.predictor.grouping(OVERALL)
        )
        return replace(
            result,
            summary=result.summary | {"estimate": self.nesting.added_up(target, of_parts)},
            overall_estimates=whole.added_up(target, of_parts),
            is_sum_of_medians=self.finest is not self.groups,
        )

    def answer(
        self,
        target: Target,
        predicted: Predicted,
        level: Grouping,
        figures: Figures | None,
        ci_prob: float,
    ) -> Answer:
        """Summarise for the table's groups a target that was predicted for ``level``."""
        by_area = predicted if level is self.predictor.grouping(None) else None
        of_groups = predicted
        if by_area is not None:
            of_groups = self.predictor.combined(target, by_area, self.groups)
        elif level is not self.groups:
            assert self.nesting is not None
            of_groups = self.nesting.combined(target, predicted)
        if target.is_ratio:
            summary = summarise_defined_draws(of_groups.values, of_groups.heavy, ci_prob)
        else:
            weights = self.groups.overall_weights(target.is_total)
            summary = summarise(of_groups.source, of_groups.heavy, ci_prob, weights)
        result = Answer(target, of_groups, summary, by_area, figures)
        if self.nesting is None or not (target.adds_up and of_groups.heavy.any()):
            return result
        if np.isnan(self.groups.mass).any():  # so the groups are the areas, with nothing to add up
            return result
        if by_area is not None:
            predicted = self.predictor.combined(target, by_area, self.finest)
        return self._with_medians_added_up(result, predicted, ci_prob)


def _predicted(
    predictor: Predictor,
    request: Request,
    level_of: dict[Target, Grouping],
    companions: Sequence[Target],
) -> tuple[dict[Target, Predicted], list[Floats]]:
    """Predict each target for its level, and the companions along with the first target."""
    by_target: dict[Target, Predicted] = {}
    companion_draws: list[Floats] = []
    for level in level_of.values():
        targets = [each for each in level_of if level_of[each] is level and each not in by_target]
        if not targets:
            continue
        wanted = targets if by_target else [*targets, *companions]
        predictions = predictor.predict(wanted, level, request.max_draws, request.work)
        by_target.update(zip(targets, predictions, strict=False))
        companion_draws += [predicted.values for predicted in predictions[len(targets) :]]
    return by_target, companion_draws


def answer(
    predictor: Predictor, request: Request, ci_prob: float, companions: Sequence[Target] = ()
) -> Answers:
    """Predict, benchmark and summarise the targets."""
    request = request.for_model(predictor.run)
    targets = request.targets
    levels = _Levels.of(predictor, request)
    groups = levels.groups
    benchmark = None
    if request.benchmark is not None:
        benchmark = Benchmark.checked(predictor, targets, levels.finest, request.benchmark)

    level_of = {target: levels.for_sums if target.adds_up else groups for target in targets}
    needs_parts = benchmark is not None or levels.nesting is not None
    if not needs_parts and not all(target.adds_up for target in targets):
        level_of = dict.fromkeys(targets, groups)  # so that one pass over the census serves all
    by_target, companion_draws = _predicted(predictor, request, level_of, companions)
    figures = {}
    if benchmark:
        by_target = benchmark.apply(by_target)
        figures = benchmark.figures

    each = []
    for target, level in level_of.items():
        result = levels.answer(target, by_target[target], level, figures.get(target), ci_prob)
        _notice_undefined(target, groups, result.summary["estimate"], request.several)
        each.append(result)
    return Answers(each, groups, request.several, ci_prob, companion_draws, level_of[targets[0]])
