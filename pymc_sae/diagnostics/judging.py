"""The verdict on a table of estimates. docs/diagnostics.md gives the rules.

A check fails only if it is significant and also moves the estimates by a share of their own
standard errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from pymc_sae._runtime.text import counted, figure, listing, quoted
from pymc_sae.data.robust import robust_sd
from pymc_sae.diagnostics import consequences
from pymc_sae.diagnostics.checks import Check, failed_checks
from pymc_sae.diagnostics.extrapolation import beyond_the_sample, outside_the_sample
from pymc_sae.diagnostics.findings import CONVERGENCE
from pymc_sae.diagnostics.overall import ALARM_Z, overall_figures
from pymc_sae.diagnostics.replicates import Gap, Replicates
from pymc_sae.diagnostics.wild_errors import wild_rows
from pymc_sae.errors import DataError
from pymc_sae.estimation.estimates import Answer, Answers
from pymc_sae.estimation.finding import Finding
from pymc_sae.estimation.prediction import Predictor
from pymc_sae.estimation.sample_errors import USUAL_CUT, SampleErrors
from pymc_sae.sampling.convergence import Diagnostics
from pymc_sae.sampling.run import Run

_MATERIAL = 0.5  # standard errors of a typical estimate in the table
_TRIVIAL = 0.03  # SDs of one unit; a bias this small never fails, however precise the table
_WRONG_WIDTH = 0.25  # in the log of an interval's length
_SMALL = "That is too small to matter for these estimates."

EDITED = Finding(
    "edit",
    "The model was edited in a way that changes its posterior.",
    "Estimates, LOO and outliers all assume the stock likelihood, so they are wrong if the edit "
    "changed how the response depends on the parameters.",
    "Say it with terms= or priors= in place of the edit.",
)
_UNCHECKED = Finding(
    "microdata",
    "The fit was saved without its sampled units, so this target was not checked against them.",
    "",
    "Load it with data= to check it.",
    ran=False,
)


def fit_findings(run: Run, diagnostics: Diagnostics) -> list[Finding]:
    """Give what bears on every target."""
    effect = "The estimates and their intervals are not those of the model."
    problems = " ".join(diagnostics.problems)
    unconverged = Finding(CONVERGENCE, "The draws have not converged.", effect, problems)
    return [unconverged] * (not diagnostics.ok) + [EDITED] * run.spec.altered


@dataclass(frozen=True)
class _Case:
    """One target of a table, with what its checks share."""

    predictor: Predictor
    answers: Answers
    answer: Answer

    @property
    def run(self) -> Run:
        return self.predictor.run

    @property
    def predicts_units(self) -> bool:
        return self.answer.target.predicts_units

    @property
    def errors(self) -> SampleErrors | None:
        return self.predictor.errors if self.predicts_units else None

    def replicates(self, errors: SampleErrors | None) -> Replicates:
        key = "replicates", errors and errors.cut
        return self.run.memo.setdefault(key, Replicates(self.run, errors))

    @cached_property
    def gap(self) -> Gap | None:
        """Compare the survey with its replicates, unless the target cannot be computed on them."""
        try:
            gap = self.replicates(self.errors).gap(self.answer.target)
        except Exception as error:
            if self.answer.target.function is None and not isinstance(error, DataError):
                raise
            return None  # a user's function need only serve whole areas
        return gap if np.isfinite(gap).all() else None

    @cached_property
    def sd(self) -> float:
        """A typical standard error in the table. A total's is taken for each unit."""
        sd, groups = self.answer.summary["sd"], self.answers.groups
        return float(np.median(sd / groups.mass if self.answer.target.kind == "total" else sd))

    def matters(self, size: float, overall_sd: float) -> bool:
        """Tell whether a bias in every estimate is material."""
        trivial = _TRIVIAL * overall_sd * np.sqrt(len(self.run.data.units.y))
        return bool(abs(size) > max(_MATERIAL * self.sd, min(trivial, 20 * overall_sd)))

    def bias(self, size: float) -> str:
        """Say what such a bias does."""
        each = " for each unit" * (self.answer.target.kind == "total")
        return (
            f"The estimates are too {'high' if size > 0 else 'low'} by about {figure(abs(size))}"
            f"{each} on average, where a typical standard error is {figure(self.sd)}."
        )

    def advice(self, errors_help: bool = True) -> str:
        """Name the one thing to try next, when the estimates' level is wrong."""
        if errors_help and self.predicts_units and self.errors is None:
            return 'Pass errors="sample" to estimates.'
        if self.run.spec.automatic:
            return 'Pass benchmark="direct" to estimates, which holds a mean or rate to the survey.'
        if self.run.data.has_census:
            return 'Fit model="auto", which chooses the scale and the shape from the data.'
        return 'Estimate "mean" with errors="sample", or try another scale for the response.'


def _contradiction(name: str, check: Check, effect: str, advice: str) -> Finding:
    seen = f"The data contradict the model: {check.seen[0].lower()}{check.seen[1:]}"
    return Finding(name, seen, effect, advice, check.units)


def _level_finding(case: _Case, name: str, check: Check, advice: str) -> Finding:
    gap = case.gap
    if gap is None:
        return _contradiction(name, check, "That may bias the estimates.", advice)
    if case.matters(gap.size, gap.sd):
        return _contradiction(name, check, case.bias(gap.size), advice)
    return Finding(name, check.seen, _SMALL, fails=False)


def _moved(case: _Case, name: str, check: Check, errors: float, what: str) -> Finding:
    if errors <= _MATERIAL:
        return Finding(name, check.seen, _SMALL, units=check.units, fails=False)
    effect = f"That moves {what} by about {errors:.1f} of its standard errors."
    return _contradiction(name, check, effect, check.advice)


def _spread_finding(case: _Case, check: Check) -> Finding:
    run, (width, errors) = case.run, consequences.spread_misfit(case.run)
    if width > _WRONG_WIDTH:
        effect = f"A typical area's interval is too short or too long by about {width:.0%}."
        return _contradiction("spread", check, effect, check.advice)
    is_linear = (
        case.answer.target.kind in ("mean", "total") and run.data.response.kind == "identity"
    )
    if case.predicts_units and not is_linear and errors > _MATERIAL:
        return _moved(case, "spread", check, errors, "a typical area")
    return _level_finding(case, "spread", check, check.advice)


def _model_findings(case: _Case) -> Iterator[Finding]:
    """Weigh each failed check of `check_model` that bears on the target."""
    run, level_is_free = case.run, case.errors is None and not case.answers.benchmarked
    for name, check in failed_checks(run).items():
        if name == "skewness" and level_is_free:
            yield _level_finding(case, name, check, case.advice())
        elif name == "weights" and level_is_free and not run.structure.weighted:
            yield _level_finding(case, name, check, check.advice)
        elif name == "spread" and not (case.errors and run.structure.local_errors):
            yield _spread_finding(case, check)
        elif name == "trend":
            yield _moved(case, name, check, consequences.trend_shift(run, check), "a typical area")
        elif name == "area_effects":
            yield _moved(case, name, check, consequences.area_pull(run, check), "its estimate")
        elif name == "outliers":
            yield _moved(case, name, check, consequences.unit_pull(run, check), "its area")


def _wide_findings(case: _Case) -> Iterator[Finding]:
    """Find a target that a mixture's wide component drives, on the word of a few units."""
    run, target = case.run, case.answer.target
    if case.errors or not (run.law.is_mixture and target.has_tail and run.data.has_census):
        return
    bounded = run.memo.setdefault("bounded errors", SampleErrors(run, USUAL_CUT))
    if not len(bounded.set_aside[0]) or case.gap is None:
        return
    wild = wild_rows(*bounded.sizes)
    law, own = (case.replicates(errors).in_a_population(target) for errors in (None, bounded))
    unit_sd = robust_sd(run.data.units.raw) if target.kind in ("mean", "total") else 0.0
    if abs(law - own) > max(
        _MATERIAL * case.sd, (0.03 if len(wild) else 1) * max(abs(own), unit_sd)
    ):
        rows, units = wild if len(wild) else bounded.set_aside[0], run.data.units
        yield Finding(
            "wide_component",
            f"The mixture's wide component rests on {counted(len(rows), 'sampled unit')}, and it "
            "drives this target, since census units are predicted with errors as wild.",
            f"It takes the overall {'mean' if target.kind == 'total' else 'figure'} from about "
            f"{figure(own)} to about {figure(law)}.",
            'Pass errors="sample" to estimates, which bounds such errors.',
            f"Check row {listing(units.row_names[rows])}, where "
            f"{quoted(run.data.response.column)} is "
            f"{listing(map(figure, units.raw[rows]), quote=False)}.",
        )


def _overall_findings(case: _Case, gap: Gap | None) -> Iterator[Finding]:
    """Hold the model's overall figure against the survey's, or else its replicates' figure."""
    whom, scale = "the whole population", 1.0
    if gap is None and case.predicts_units:
        whom, gap = "the sampled units", case.gap
    elif case.answer.target.kind == "total":
        scale = float(case.answers.groups.mass.sum())
    if gap is None or abs(gap.z) <= ALARM_Z or not case.matters(gap.size / scale, gap.sd / scale):
        return
    seen = (
        f"The model and the survey disagree overall. For {whom} the model gives "
        f"{figure(gap.model)}, and the survey {figure(gap.survey)} with a standard error of about "
        f"{figure(gap.sd)}."
    )
    own = case.gap
    if own is not None and abs(own.size) < 0.25 * abs(gap.size / scale):
        advice = (
            "The model fits the sampled units, so the population's covariates are the cause. "
            "Look at sae.compare_covariates(data)."
        )
    else:
        advice = case.advice("spread" not in failed_checks(case.run))
    yield Finding("overall", seen, case.bias(gap.size / scale), advice)


def _target_findings(case: _Case, gap: Gap | None) -> Iterator[Finding]:
    yield from _wide_findings(case)
    if not case.answers.benchmarked:
        yield from _overall_findings(case, gap)
    groups, found = case.answers.groups, []
    if case.answer.target.has_tail and case.answers.companions:
        answers = case.answers
        found = beyond_the_sample(
            case.run, answers.companion_groups, answers.companions, case.advice()
        )
    if not (found or case.answers.benchmarked):  # a far benchmark has a warning of its own
        found = outside_the_sample(case.run, groups, case.answer)
    yield from found
    yield from _model_findings(case)


def judge(
    predictor: Predictor, answers: Answers, diagnostics: Diagnostics
) -> tuple[list[Finding], dict[str, dict[str, float]]]:
    """Give a table's findings, and each target's overall figures."""
    run, overall = predictor.run, {}
    findings = fit_findings(run, diagnostics)
    if not np.isfinite(run.errors()).all():
        return findings, {}
    for answer in answers.each:
        case, name = _Case(predictor, answers, answer), answer.target.name
        data = case.errors.trusted if case.errors and run.data.microdata else run.data
        overall[name], gap = overall_figures(
            predictor, data, answers.groups, answer, answers.ci_prob
        )
        if run.data.microdata is None:
            kind = "mean" if answer.target.kind == "total" else answer.target.kind
            own = [Finding(**saved) for saved in run.saved_findings.get(kind, ())]
            own += [_UNCHECKED] * (kind not in run.saved_findings)
        else:
            own = list(_target_findings(case, gap))
        findings += [replace(finding, target=name) for finding in own]
    return findings, {name: own for name, own in overall.items() if own}
