"""The model's figure for the whole population, beside the survey's own."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_sae._runtime.present.text import counted, figure
from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.checks.model_checks import failed_checks
from pymc_sae.diagnostics.verdict.case import Case, weighed
from pymc_sae.diagnostics.verdict.replicates import Gap
from pymc_sae.estimation.direct.estimates import overall_direct
from pymc_sae.estimation.prediction.streamed import times
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.results.summaries import summarise
from pymc_sae.estimation.targets.target import MEAN, Target

# Skewed values make a direct estimate's errors heavier than t's, so the level is strict.
_ALARM_PROBABILITY = 0.999
_ALARM_Z = float(special.ndtri(0.5 + _ALARM_PROBABILITY / 2))
_FITS_THE_SAMPLE = 0.25  # of the overall gap: if less shows in the sample, covariates cause it


class _SurveyFigure(NamedTuple):
    """The survey's overall direct estimate."""

    estimate: float
    sd: float
    test_sd: float  # widened for its degrees of freedom, and for a rate of 0


class Overall(NamedTuple):
    """What is known of a target in the whole population."""

    figures: dict[str, float]  # the model's, and the survey's as it was given
    in_sampled_areas: float | None = None  # the model's, if the draws in hand give it


def _survey_figure(data: Survey, target: Target) -> _SurveyFigure | None:
    if (row := overall_direct(data, target, _ALARM_PROBABILITY)) is None:
        return None
    estimate, sd, lower, upper = row[["estimate", "sd", "lower", "upper"]]
    reach = max(upper - estimate, estimate - lower)
    return _SurveyFigure(float(estimate), float(sd), float(reach / _ALARM_Z)) if reach > 0 else None


def overall_figures(case: Case) -> Overall:
    """Give the overall figures, if they follow from the draws in hand."""
    answer, target, data = case.answer, case.target, case.run.data
    groups, predicted = case.answers.groups, answer.predicted
    if answer.areas is not None:
        groups, predicted = case.predictor.grouping(None), answer.areas
    if not (target.adds_up or len(groups.labels) == 1) or np.isnan(groups.mass).any():
        return Overall({})
    overall = answer.summary["weighted"]
    if predicted is not answer.predicted:
        overall = times(predicted.source, groups.overall_weights(target.kind == "total"))
    summary = summarise(overall[:, :1], predicted.heavy.any(keepdims=True), case.answers.ci_prob)
    figures = {name: float(summary[name][0]) for name in ("estimate", "sd", "lower", "upper")}
    if np.isnan(figures["estimate"]):
        return Overall({})
    # With a part for zeros, theta describes only some of the units.
    is_partial = not target.predicts_units and case.run.structure.presence
    if data.microdata is None or is_partial or not target.adds_up:
        return Overall(figures)
    if (survey := _survey_figure(data, target)) is None:
        return Overall(figures)
    gap = Gap(figures["estimate"], survey.estimate, survey.test_sd)
    figures |= {"direct": survey.estimate, "direct_sd": survey.sd, "gap": gap.size, "z": gap.z}
    if data.areas.n.all():
        return Overall(figures, figures["estimate"])
    return Overall(figures, None if answer.areas is None else float(np.median(overall[:, 1])))


def _population_gap(case: Case, overall: Overall) -> tuple[Gap, str] | None:
    """Compare the model's figure with the survey's, less its mistakes. Also say whose it is."""
    if overall.in_sampled_areas is None:
        return None
    if (survey := _survey_figure(case.trusted, case.target)) is None:
        return None
    sd = survey.test_sd
    if case.errors is None:  # a law's long tail can leave the model less sure than the survey
        sd = max(sd, overall.figures["sd"])
    # Whether the weights stand for the unsampled areas too is not known, so either may agree.
    whole, sampled = overall.figures["estimate"], overall.in_sampled_areas
    if abs(whole - survey.estimate) <= abs(sampled - survey.estimate):
        return Gap(whole, survey.estimate, sd), "For the whole population"
    return Gap(sampled, survey.estimate, sd), "Judged by the sampled areas"


def _disagreement(case: Case, gap: Gap, opening: str, as_given: float) -> str:
    model, survey = figure(gap.model, gap.sd), figure(as_given, gap.sd)
    if case.errors and len(case.errors.set_aside):
        mistakes = counted(len(case.errors.set_aside), "value")
        survey += f", or {figure(gap.survey, gap.sd)} without the {mistakes} set aside"
    return (
        f"The model and the survey disagree overall. {opening} the model gives {model}, and the "
        f"survey {survey}. The gap's standard error is about {figure(gap.sd)}."
    )


def overall_findings(case: Case, overall: Overall) -> Iterator[Finding]:
    """Hold the model's overall figure against the survey's, or else its replicates' figure."""
    target = case.target
    size = float(case.answers.groups.mass.sum()) if target.kind == "total" else 1.0
    if (compared := _population_gap(case, overall)) is not None:
        gap, opening = compared
        as_given = overall.figures.get("direct", gap.survey)
    elif not target.predicts_units:
        return
    else:
        opening, replicated = "For the sampled units", case.gap
        if replicated is None:  # the target has no value on the sample, so the mean stands in
            opening, target, replicated = "For the sampled units' mean", MEAN, case.replicated_gap()
        if replicated is None:
            yield Finding(
                "overall", "The model could not be compared with the survey.", "", ran=False
            )
            return
        size = size if target is case.target else 1.0
        gap = Gap(*(size * number for number in replicated))
        as_given = size * case.replicates(None).in_the_survey(target)

    survey = "the survey" if case.trusted is case.run.data else "the survey less its mistakes"
    measure = f"gap from {survey}, in standard errors"
    measure = measure if target is case.target else f"mean's {measure}"
    if abs(gap.z) <= _ALARM_Z:
        yield Finding.passed("overall", measure, abs(gap.z), _ALARM_Z)
        return
    seen, bias = _disagreement(case, gap, opening, as_given), gap.size / size
    advice = case.advice("spread" not in failed_checks(case.run))
    if target is not case.target:
        finding = Finding("overall", seen, "That may bias the estimates.", advice)
        yield finding.measured(measure, abs(gap.z), _ALARM_Z)
        return
    if case.gap is not None and abs(case.gap.size) < _FITS_THE_SAMPLE * abs(bias):
        advice = (
            "The model fits the sampled units, so the population's covariates are the cause. "
            "Look at sae.compare_covariates(data)."
        )
    finding = Finding("overall", seen, case.bias(bias), advice)
    yield weighed(finding, "bias", abs(bias), case.material_bias(gap.sd / size))
