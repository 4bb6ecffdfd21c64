"""The model's figure for the whole population, beside the survey's."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae._runtime.present.text import counted, figure
from pymc_sae.constants.verdict import OVERALL_TEST_COVERAGE, SAMPLE_SHARE_OF_GAP
from pymc_sae.data.survey import Survey
from pymc_sae.diagnostics.checks.model_checks import failed_checks
from pymc_sae.diagnostics.verdict.case import Case, weighed
from pymc_sae.diagnostics.verdict.replicates import Gap
from pymc_sae.estimation.direct.estimates import overall_direct
from pymc_sae.estimation.grouping import Grouping
from pymc_sae.estimation.prediction.predictor import Predicted
from pymc_sae.estimation.prediction.ratios import Ratio
from pymc_sae.estimation.prediction.streamed import multiplied
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.results.summaries import summarise
from pymc_sae.estimation.targets.target import MEAN, Target

_Z_LIMIT = float(special.ndtri(0.5 + OVERALL_TEST_COVERAGE / 2))


class _SurveyFigure(NamedTuple):
    """The survey's overall direct estimate."""

    estimate: float
    sd: float
    test_sd: float  # widened for its degrees of freedom, and for a rate of 0


class SurveyFigures(NamedTuple):
    """The same for each surveyed period, or for the one round."""

    estimate: Floats
    sd: Floats
    test_sd: Floats
    mass: Floats  # in proportion to the periods' populations


class Overall(NamedTuple):
    """What is known of a target in the whole population."""

    figures: dict[str, float]  # the model's, and the survey's as it was given
    in_sampled_areas: float | None = None  # the model's, if the draws in hand give it


class _Comparison(NamedTuple):
    """The two overall figures that are tested against each other."""

    target: Target  # the table's, or the mean if that has no value on the sample
    gap: Gap  # from the survey less its mistakes
    survey_as_given: float
    scope: str  # the words for whose figures they are


def survey_figures(data: Survey, target: Target) -> SurveyFigures | None:
    """Give the survey's overall figure in each surveyed period, if each has a standard error."""
    table = overall_direct(data, target, OVERALL_TEST_COVERAGE)
    if table is None:
        return None
    estimate, sd, lower, upper = table[["estimate", "sd", "lower", "upper"]].to_numpy(float).T
    half_width = np.maximum(upper - estimate, estimate - lower)
    if not (half_width > 0).all():
        return None
    mass = np.ones(1)
    if data.periods is not None:
        mass = np.bincount(data.periods.of_area, data.areas.mass)[data.periods.surveyed]
    return SurveyFigures(estimate, sd, half_width / _Z_LIMIT, mass)


def _survey_figure(data: Survey, target: Target) -> _SurveyFigure | None:
    """Give the one overall figure. Any periods are pooled, as the model's are."""
    figures = survey_figures(data, target)
    if figures is None:
        return None
    weights = np.ones(len(figures.mass)) if target.is_total else figures.mass / figures.mass.sum()
    return _SurveyFigure(
        float(weights @ figures.estimate),
        float(np.linalg.norm(weights * figures.sd)),
        float(np.linalg.norm(weights * figures.test_sd)),
    )


def _overall_ratio(predicted: Predicted, groups: Grouping, weights: Floats) -> Floats:
    """Combine a ratio's numerators and its denominators, and divide. The groups' own may be NaN."""
    ratio = predicted.ratio
    if ratio is None:  # a benchmark has moved the rates, so the events follow from those
        assert groups.exposure is not None
        mean_exposure = groups.exposure / groups.mass
        ratio = Ratio(np.nan_to_num(predicted.values) * mean_exposure, mean_exposure)
    draws = ratio.combined(weights)
    return draws[~np.isnan(draws[:, 0])]


def combined_draws(
    case: Case, weights_of: Callable[[Grouping], Floats] | None = None
) -> tuple[Floats, Bools] | None:
    """Combine the groups' draws, if they determine the overall figure.

    Return columns of draws, and whether they are heavy-tailed. Unless other weights are given,
    there is one for the whole population and one for its sampled groups.
    """
    answer = case.answer
    if answer.areas is None:
        groups = case.answers.groups
        predicted = answer.predicted
    else:  # the areas tell best which part of the population was sampled
        groups = case.predictor.grouping(None)
        predicted = answer.areas
    can_combine = case.target.adds_up or case.target.is_ratio or len(groups.labels) == 1
    if not can_combine or np.isnan(groups.mass).any():
        return None
    weights = weights_of(groups) if weights_of else groups.overall_weights(case.target.is_total)
    if case.target.is_ratio:
        draws = _overall_ratio(predicted, groups, weights)
    elif predicted is answer.predicted and not weights_of:
        draws = answer.summary["weighted"]  # the table's summary has combined them already
    else:
        draws = multiplied(predicted.source, weights)
    return draws, np.asarray(predicted.heavy.any(keepdims=True))


def _median_where_defined(draws: Floats) -> float | None:
    defined = draws[~np.isnan(draws)]
    return float(np.median(defined)) if len(defined) else None


def _in_sampled_areas(case: Case, is_sampled: Bools) -> float:
    """Give an area-level model's figure from the areas that have a direct estimate."""
    areas = case.answer.areas
    assert areas is not None
    sizes = case.run.data.areas.size
    shares = sizes * is_sampled / sizes[is_sampled].sum()
    weights = (
        shares * case.answers.groups.surveyed_mass.sum() / sizes if case.target.is_total else shares
    )
    if is_sampled.all() and areas is case.answer.predicted:  # which spares a pass over the draws
        return float(np.median(case.answer.summary["weighted"][:, 0]))
    return float(np.median(multiplied(areas.source, weights[:, None])))


def overall_figures(case: Case) -> Overall:
    """Give the overall figures, if they follow from the draws in hand."""
    target = case.target
    data = case.run.data
    combined = combined_draws(case)
    if combined is None:
        return Overall({})
    draws, is_heavy = combined
    summary = summarise(draws[:, :1], is_heavy, case.answers.ci_prob)
    figures = {name: float(summary[name][0]) for name in ("estimate", "sd", "lower", "upper")}
    if np.isnan(figures["estimate"]):
        return Overall({})

    if not case.is_comparable_with_direct or not (target.adds_up or target.is_ratio):
        return Overall(figures)
    survey = _survey_figure(data, target)
    if survey is None:
        return Overall(figures)
    gap = Gap(figures["estimate"], survey.estimate, survey.test_sd)
    if data.area_table is not None:  # its direct figure stands for the sampled areas alone
        gap = gap._replace(model=_in_sampled_areas(case, data.area_table.is_sampled))
    figures |= {"direct": survey.estimate, "direct_sd": survey.sd, "gap": gap.size, "z": gap.z}

    if data.areas.n.all():
        return Overall(figures, in_sampled_areas=figures["estimate"])
    if case.answer.areas is None:
        return Overall(figures)
    return Overall(figures, in_sampled_areas=_median_where_defined(draws[:, 1]))


def _population_factor(case: Case, target: Target) -> float:
    """Give what takes a figure for each unit to the overall one: the population, for a total."""
    return float(case.answers.groups.surveyed_mass.sum()) if target.is_total else 1.0


def _compare_in_population(case: Case, overall: Overall) -> _Comparison | None:
    """Compare the model's overall figure with the survey's direct estimate, if both are known."""
    if overall.in_sampled_areas is None:
        return None
    survey = _survey_figure(case.trusted, case.target)
    if survey is None:
        return None
    sd = survey.test_sd
    if case.errors is None:  # a family's long tail can leave the model less sure than the survey
        sd = max(sd, overall.figures["sd"])
    as_given = overall.figures.get("direct", survey.estimate)
    whole = Gap(overall.figures["estimate"], survey.estimate, sd)
    sampled = Gap(overall.in_sampled_areas, survey.estimate, sd)
    # Whether the weights stand for the unsampled areas too is not known, so either may agree.
    if abs(whole.size) <= abs(sampled.size):
        return _Comparison(case.target, whole, as_given, "For the whole population")
    return _Comparison(case.target, sampled, as_given, "Judged by the sampled areas")


def _compare_in_sample(case: Case) -> _Comparison | None:
    """Compare the figure of the sample's replicates with that of the sample."""
    target = case.target
    gap = case.gap
    scope = "For the sampled units"
    if gap is None:  # the target has no value on the sample, so the mean stands in
        target = MEAN
        gap = case.replicated_gap(MEAN)
        scope = "For the sampled units' mean"
    if gap is None:
        return None
    factor = _population_factor(case, target)
    gap = Gap(factor * gap.model, factor * gap.survey, factor * gap.sd)
    as_given = factor * case.replicates(None).in_the_survey(target)
    return _Comparison(target, gap, as_given, scope)


def _disagreement(case: Case, comparison: _Comparison) -> str:
    gap = comparison.gap
    model = figure(gap.model, gap.sd)
    survey = figure(comparison.survey_as_given, gap.sd)
    if case.errors and len(case.errors.set_aside):
        mistakes = counted(len(case.errors.set_aside), "value")
        survey += f", or {figure(gap.survey, gap.sd)} without the {mistakes} set aside"
    return (
        f"The model and the survey disagree overall. {comparison.scope} the model gives {model}, "
        f"and the survey {survey}. The gap's standard error is about {figure(gap.sd)}."
    )


def _gap_finding(case: Case, comparison: _Comparison) -> Finding:
    """Test the gap, and weigh a significant one by the bias that it implies."""
    gap = comparison.gap
    mean_stands_in = comparison.target is not case.target
    survey = "the survey" if case.trusted is case.run.data else "the survey less its mistakes"
    measure = f"gap from {survey}, in standard errors"
    if mean_stands_in:
        measure = f"mean's {measure}"
    if abs(gap.z) <= _Z_LIMIT:
        return Finding.passed("overall", measure, abs(gap.z), _Z_LIMIT)

    seen = _disagreement(case, comparison)
    advice = case.advice(errors_help="spread" not in failed_checks(case.run))
    if mean_stands_in:  # so the bias in the target is not known
        finding = Finding("overall", seen, "That may bias the estimates.", advice)
        return finding.measured(measure, abs(gap.z), _Z_LIMIT)

    factor = _population_factor(case, case.target)
    bias = gap.size / factor
    if case.gap is not None and abs(case.gap.size) < SAMPLE_SHARE_OF_GAP * abs(bias):
        advice = (
            "The model fits the sampled units, so the population's covariates are the cause. "
            "Look at sae.compare_covariates(data)."
        )
    finding = Finding("overall", seen, case.describe_bias(bias), advice)
    return weighed(finding, "bias", abs(bias), case.material_bias(gap.sd / factor))


def overall_findings(case: Case, overall: Overall) -> Iterator[Finding]:
    """Hold the model's overall figure against the survey's, or else its replicates' figure."""
    comparison = _compare_in_population(case, overall)
    if comparison is None:
        if not case.target.predicts_units:
            return
        comparison = _compare_in_sample(case)
    if comparison is None:
        yield Finding("overall", "The model could not be compared with the survey.", "", ran=False)
    else:
        yield _gap_finding(case, comparison)
