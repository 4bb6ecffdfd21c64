"""The verdict on a table of estimates. docs/diagnostics.md gives the rules.

A check fails only if it is significant and also moves the estimates by a share of their
standard errors.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_sae.constants.convergence import MAX_RHAT, MIN_ESS
from pymc_sae.data.response.values import two_values
from pymc_sae.diagnostics.verdict.area_level import area_level_findings
from pymc_sae.diagnostics.verdict.benchmarks import benchmark_findings
from pymc_sae.diagnostics.verdict.case import Case
from pymc_sae.diagnostics.verdict.extrapolation import extrapolation_findings
from pymc_sae.diagnostics.verdict.group_changes import group_change_findings
from pymc_sae.diagnostics.verdict.mistakes import mistake_findings
from pymc_sae.diagnostics.verdict.model_fit import model_findings
from pymc_sae.diagnostics.verdict.over_time import (
    OVER_TIME_CHECKS,
    overall_by_period,
    period_findings,
    timeline_findings,
)
from pymc_sae.diagnostics.verdict.overall import Overall, overall_figures, overall_findings
from pymc_sae.diagnostics.verdict.reading import CONVERGENCE
from pymc_sae.diagnostics.verdict.wide_component import wide_findings
from pymc_sae.estimation.answers import Answers
from pymc_sae.estimation.changes import Span
from pymc_sae.estimation.prediction.predictor import Predictor
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.targets.for_model import share_of_codes
from pymc_sae.sampling.convergence import Diagnostics, worst_measures
from pymc_sae.sampling.run import Run

EDITED = Finding(
    "edit",
    "The model was edited in a way that changes its posterior.",
    "Estimates, LOO and outliers all assume the stock likelihood, so they are wrong if the edit "
    "changed how the response depends on the parameters.",
    "Say it with terms= or priors= in place of the edit.",
)
_UNCHECKED = Finding(
    "microdata",
    "The fit was saved without its sampled units, and holds no check of this target against them.",
    "",
    "Load it with data= to check it.",
    ran=False,
)
_NOT_AS_BINARY = Finding(
    "two_values",
    "The response has two values, but the release that saved this fit took it for continuous.",
    "The intervals are too short.",
    "Fit it again.",
)


def _convergence_findings(run: Run, diagnostics: Diagnostics) -> list[Finding]:
    r_hat, effective_size = worst_measures(diagnostics)
    measures = [
        (r_hat < MAX_RHAT, "largest R-hat", r_hat, MAX_RHAT),
        (effective_size >= MIN_ESS, "least effective sample size", effective_size, MIN_ESS),
    ]
    if run.sampler == "nuts":
        measures.append(
            (not diagnostics.divergences, "number of divergences", diagnostics.divergences, 0)
        )
    passed = [
        Finding.passed(CONVERGENCE, measure, figure, limit)
        for is_within, measure, figure, limit in measures
        if is_within
    ]
    if diagnostics.ok:
        return passed
    effect = "The estimates and their intervals are not those of the model."
    problems = " ".join(diagnostics.problems)
    failure = Finding(CONVERGENCE, "The draws have not converged.", effect, problems)
    for is_within, measure, figure, limit in measures:
        if not is_within:
            return [failure.measured(measure, figure, limit), *passed]
    return [failure, *passed]


def _fit_findings(run: Run, diagnostics: Diagnostics) -> list[Finding]:
    """Give the findings that bear on every target."""
    findings = _convergence_findings(run, diagnostics)
    if run.spec.altered:
        findings.append(EDITED)
    is_automatic_mixture = run.spec.automatic and run.family.is_mixture
    if is_automatic_mixture and run.data.has_units and two_values(run.data.units.raw):
        findings.append(_NOT_AS_BINARY)
    return findings


def _saved_findings(case: Case) -> list[Finding]:
    target = case.target
    if target.codes is not None:
        name = share_of_codes(target.codes.counted).name
    else:
        name = "mean" if target.kind == "total" else target.kind
    if name not in case.run.saved_findings:
        return [_UNCHECKED]
    return [Finding(**saved) for saved in case.run.saved_findings[name]]


def _target_findings(case: Case, overall: Overall) -> Iterator[Finding]:
    yield from benchmark_findings(case)
    if case.run.data.observed is None:
        yield from _saved_findings(case)
        return
    if case.run.data.is_area_level:
        yield from area_level_findings(case)
        return
    if case.run.data.has_units:
        yield from mistake_findings(case, overall.figures)
        yield from wide_findings(case)
    if not case.is_benchmarked:
        yield from overall_findings(case, overall)
    yield from extrapolation_findings(case)
    yield from model_findings(case)


def _cases(predictor: Predictor, answers: Answers) -> list[Case]:
    """List the targets that have something to publish. Draws that are not finite give none."""
    if not predictor.run.is_finite:  # so convergence has failed
        return []
    has_values = (each for each in answers.each if not np.isnan(each.summary["estimate"]).all())
    return [Case(predictor, answers, answer) for answer in has_values]


def _with_added_up_estimates(shown: dict[str, Any], case: Case) -> dict[str, Any]:
    """Make the overall figure agree with a table whose medians were added up."""
    estimates = case.answer.overall_estimates
    if estimates is None:
        return shown
    if case.run.data.periods is None:
        return shown | {"estimate": estimates.item()}
    return shown | {"estimate": dict(zip(shown["estimate"], estimates.tolist(), strict=True))}


def judge(
    predictor: Predictor, answers: Answers, diagnostics: Diagnostics
) -> tuple[list[Finding], dict[str, dict[str, Any]]]:
    """Give a table's findings, and each target's overall figures."""
    run = predictor.run
    periods = run.data.periods
    findings = [*_fit_findings(run, diagnostics), *timeline_findings(periods, None)]
    figures: dict[str, dict[str, Any]] = {}
    for case in _cases(predictor, answers):
        name = case.target.name
        overall = overall_figures(case)
        of_target = list(_target_findings(case, overall))
        if periods is not None:
            of_target += period_findings(case, None, case.sd)
        # Those that pool the periods serve the checks alone.
        shown = overall.figures if periods is None else overall_by_period(case, periods)
        if shown:
            figures[name] = _with_added_up_estimates(shown, case)
        findings += [replace(finding, target=name) for finding in of_target]
    return findings, figures


def judge_changes(
    predictor: Predictor,
    answers: Answers,
    of_levels: list[Finding],
    span: Span,
    sds: dict[str, float],
) -> list[Finding]:
    """Give the findings on a table of changes. It rests on the levels, so it has theirs too.

    ``sds`` gives a typical standard error of each target's changes.
    """
    findings = [finding for finding in of_levels if finding.check not in OVER_TIME_CHECKS]
    findings += timeline_findings(span.periods, span)
    for case in _cases(predictor, answers):
        name = case.target.name
        of_target = list(period_findings(case, span, sds[name]))
        of_target += group_change_findings(case, span, sds[name])
        findings += [replace(finding, target=name) for finding in of_target]
    return findings
