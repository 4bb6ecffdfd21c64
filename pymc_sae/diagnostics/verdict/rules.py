"""The verdict on a table of estimates. docs/diagnostics.md gives the rules.

A check fails only if it is significant and also moves the estimates by a share of their
standard errors.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pymc_sae.constants.convergence import MAX_RHAT, MIN_ESS
from pymc_sae.data.response.values import two_values
from pymc_sae.diagnostics.verdict.area_level import area_level_findings
from pymc_sae.diagnostics.verdict.benchmarks import benchmark_findings
from pymc_sae.diagnostics.verdict.case import Case
from pymc_sae.diagnostics.verdict.extrapolation import extrapolation_findings
from pymc_sae.diagnostics.verdict.mistakes import mistake_findings
from pymc_sae.diagnostics.verdict.model_fit import model_findings
from pymc_sae.diagnostics.verdict.over_time import period_findings, timeline_findings
from pymc_sae.diagnostics.verdict.overall import Overall, overall_figures, overall_findings
from pymc_sae.diagnostics.verdict.reading import CONVERGENCE
from pymc_sae.diagnostics.verdict.wide_component import wide_findings
from pymc_sae.estimation.changes import Span
from pymc_sae.estimation.estimates import Answers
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


class ChangesShown(NamedTuple):
    """What the verdict needs to know of a table of changes."""

    span: Span
    sds: dict[str, float]  # by target: a typical standard error of a change, for each unit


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
    if not case.answers.benchmarked:
        yield from overall_findings(case, overall)
    yield from extrapolation_findings(case)
    yield from model_findings(case)


def judge(
    predictor: Predictor,
    answers: Answers,
    diagnostics: Diagnostics,
    changes: ChangesShown | None = None,
) -> tuple[list[Finding], dict[str, dict[str, float]]]:
    """Give a table's findings, and each target's overall figures.

    A table of ``changes`` rests on the levels, so it has their findings too.
    """
    run = predictor.run
    span = changes.span if changes else None
    findings = [*_fit_findings(run, diagnostics), *timeline_findings(run.data.periods, span)]
    if not run.is_finite:  # so convergence has failed
        return findings, {}
    figures = {}
    for answer in answers.each:
        if np.isnan(answer.summary["estimate"]).all():  # so there is nothing to publish
            continue
        case = Case(predictor, answers, answer)
        name = answer.target.name
        overall = overall_figures(case)
        if overall.figures:
            figures[name] = overall.figures
        of_target = list(_target_findings(case, overall))
        if run.data.periods is not None:
            of_target += period_findings(case, span, changes.sds[name] if changes else case.sd)
        findings += [replace(finding, target=name) for finding in of_target]
    return findings, figures
