"""The findings on data that have periods: on each period's level, or on a change between two.

A fault that all periods share is for the other checks. These test contrasts between periods.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats, sum_by
from pymc_sae._runtime.present.notices import without_notices
from pymc_sae._runtime.present.text import figure, listing
from pymc_sae.constants.verdict import MATERIAL_SHIFT, OVERALL_TEST_COVERAGE
from pymc_sae.data.periods.jumps import JUMP_ADVICE
from pymc_sae.data.periods.panel import Periods
from pymc_sae.diagnostics.verdict.case import Case, weighed
from pymc_sae.diagnostics.verdict.model_fit import SHIFT
from pymc_sae.diagnostics.verdict.overall import combined_draws, survey_figures
from pymc_sae.estimation.changes import Span
from pymc_sae.estimation.grouping import Grouping
from pymc_sae.estimation.results.finding import Finding
from pymc_sae.estimation.results.summaries import summarise_defined_draws
from pymc_sae.estimation.targets.target import MEAN
from pymc_sae.sampling.run import Run

OVER_TIME_CHECKS = ("periods", "covariate_drift", "jump", "forecast")
_NOT_COMPARED = Finding(
    "periods", "The model could not be compared with the survey period by period.", "", ran=False
)


class _ByPeriod(NamedTuple):
    """The model's figures and the survey's, for each surveyed period."""

    model: Floats
    survey: Floats
    sd: Floats  # of the difference


class _Contrast(NamedTuple):
    """The contrast in which the model and the survey differ most."""

    words: str
    model: float
    survey: float
    sd: float
    z_limit: float

    @property
    def z(self) -> float:
        return abs(self.model - self.survey) / self.sd if self.sd > 0 else 0.0


def _worst_contrast(figures: _ByPeriod, periods: Periods, span: Span | None) -> _Contrast:
    """Test the span's change, or else each period's departure from the mean of all."""
    surveyed = periods.surveyed
    if span is None:
        contrasts = np.eye(len(surveyed)) - 1 / len(surveyed)
        words = [f"the departure of {periods.texts[k]} from the periods' mean" for k in surveyed]
    else:
        # A forecast carries on from the nearest survey.
        start, end = (
            np.abs(periods.times[surveyed] - periods.times[k]).argmin()
            for k in (span.start, span.end)
        )
        contrasts = np.eye(len(surveyed))[[end]] - np.eye(len(surveyed))[start]
        words = [
            f"the change from {periods.texts[surveyed[start]]} to {periods.texts[surveyed[end]]}"
        ]
    z_limit = float(-special.ndtri((1 - OVERALL_TEST_COVERAGE) / (2 * len(contrasts))))
    each = []
    for weights, text in zip(contrasts, words, strict=True):
        is_used = weights != 0
        model, survey, sd = (weights[is_used] * values[is_used] for values in figures)
        each.append(_Contrast(text, model.sum(), survey.sum(), float(np.linalg.norm(sd)), z_limit))
    return max(each, key=lambda contrast: contrast.z)


def _period_weights(groups: Grouping, periods: Periods, is_total: bool) -> Floats:
    """Return a column for each surveyed period's groups, and then one for its sampled groups."""
    assert groups.period is not None
    in_period = groups.mass[:, None] * (groups.period[:, None] == periods.surveyed)
    sampled = in_period * ~(groups.n == 0)[:, None]
    shares = np.hstack([in_period / in_period.sum(axis=0), sampled / sampled.sum(axis=0)])
    return shares * np.tile(in_period.sum(axis=0), 2) / groups.mass[:, None] if is_total else shares


def overall_by_period(case: Case, periods: Periods) -> dict[str, dict[str, float]]:
    """Give the model's overall figures in each period, if they follow from the draws in hand."""

    def weights_of(groups: Grouping) -> Floats:
        assert groups.period is not None
        is_in_period = groups.period[:, None] == np.arange(len(periods.labels))
        masses = groups.mass[:, None] * is_in_period
        return is_in_period.astype(float) if case.target.is_total else masses / masses.sum(axis=0)

    combined = combined_draws(case, weights_of)
    if combined is None:
        return {}
    draws, is_heavy = combined
    summary = summarise_defined_draws(draws, is_heavy.repeat(draws.shape[1]), case.answers.ci_prob)
    return {
        name: dict(zip(periods.texts, summary[name].tolist(), strict=True))
        for name in ("estimate", "sd", "lower", "upper")
    }


def _in_population(case: Case, periods: Periods) -> list[_ByPeriod]:
    """Compare with direct estimates. Whether those stand for unsampled areas too is not known."""
    target = case.target
    if not (target.adds_up or target.is_ratio) or not case.is_comparable_with_direct:
        return []
    combined = combined_draws(
        case, lambda groups: _period_weights(groups, periods, target.is_total)
    )
    survey = survey_figures(case.trusted, target)
    if combined is None or survey is None:
        return []
    of_all, of_sampled = np.split(np.median(combined[0], axis=0), 2)
    return [_ByPeriod(model, survey.estimate, survey.test_sd) for model in (of_all, of_sampled)]


def _in_sample(case: Case, periods: Periods) -> list[_ByPeriod]:
    """Compare each period's sampled units with their replicates."""
    period = periods.of_area[case.run.data.observations.area]
    gaps = []
    for position in periods.surveyed:
        gap = case.replicated_gap(case.target, period == position)
        gaps.append(gap or case.replicated_gap(MEAN, period == position))
    return [] if None in gaps else [_ByPeriod(*np.array(gaps).T)]


def _level_findings(
    case: Case, periods: Periods, span: Span | None, sd: float
) -> Iterator[Finding]:
    readings = _in_population(case, periods)
    divisor = 1.0
    if readings and case.target.is_total:  # whose standard errors are for each unit
        divisor = float(case.answers.groups.surveyed_mass.sum()) / len(periods.surveyed)
    if not readings and case.run.data.has_units:
        readings = _in_sample(case, periods)
        if not readings:
            yield _NOT_COMPARED
    if not readings:
        return
    contrasts = [_worst_contrast(figures, periods, span) for figures in readings]
    contrast = min(contrasts, key=lambda each: each.z)
    if contrast.z <= contrast.z_limit:
        measure = "contrast's gap from the survey, in standard errors"
        yield Finding.passed("periods", measure, contrast.z, contrast.z_limit)
        return
    finding = Finding(
        "periods",
        f"The model and the survey disagree on {contrast.words}. Overall the model gives "
        f"{figure(contrast.model, contrast.sd)}, and the survey "
        f"{figure(contrast.survey, contrast.sd)}. The gap's standard error is about "
        f"{figure(contrast.sd)}.",
        "Every area's estimate shares that gap.",
        'Pass benchmark="direct", which holds a mean or rate to the survey in each period.'
        if case.run.spec.automatic
        else 'Fit model="auto", which lets the slopes and the spread drift.',
    )
    bias = abs(contrast.model - contrast.survey) / divisor
    yield weighed(finding, SHIFT, bias / sd if sd > 0 else np.inf, MATERIAL_SHIFT)


def _covariate_effects(run: Run, periods: Periods, beta: Floats) -> _ByPeriod | None:
    """Average what the formula predicts, in each period's population and in its sample."""
    data = run.data
    predicted = data.units.x @ beta
    as_response = replace(
        data,
        observed=replace(data.units, raw=predicted),
        bounds=(-np.inf, np.inf),
        is_categorical=False,
        labels={},
    )
    survey = survey_figures(as_response, MEAN)
    if survey is None or np.isnan(data.areas.mass).any():
        return None
    mass = data.areas.mass * (data.areas.n > 0 if data.units.weight is None else 1)
    n_periods = len(periods.labels)
    totals = sum_by(periods.of_area, mass * (data.areas.means @ beta), n_periods)
    masses = sum_by(periods.of_area, mass, n_periods)
    return _ByPeriod(
        totals[periods.surveyed] / masses[periods.surveyed], survey.estimate, survey.test_sd
    )


def _covariate_findings(run: Run, periods: Periods, span: Span | None) -> Iterator[Finding]:
    """Find covariates that move in the survey but not in the population table, or the reverse."""
    results = []
    for part in run.structure.parts:
        figures = _covariate_effects(run, periods, run.draws.mean_of(part.regression.name)[0])
        if figures is not None:
            contrast = _worst_contrast(figures, periods, span)
            # About the least that any area's change is unsure by, on the model's scale.
            change_sd = np.hypot(
                contrast.sd, np.sqrt(2 * run.draws.mean_of(part.areas.variance)[0])
            )
            results.append((contrast, abs(contrast.model - contrast.survey) / change_sd))
    if not results:
        return
    contrast, shift = max(results, key=lambda result: result[0].z)
    if contrast.z <= contrast.z_limit:
        measure = "covariates' drift from the population table, in standard errors"
        yield Finding.passed("covariate_drift", measure, contrast.z, contrast.z_limit)
        return
    finding = Finding(
        "covariate_drift",
        f"The covariates change in the survey otherwise than in the population table. On the "
        f"model's scale, they explain {figure(contrast.survey, contrast.sd)} of {contrast.words} "
        f"in the survey, and {figure(contrast.model, contrast.sd)} in the population.",
        "If the table is out of date, every area misses that part of the change.",
        "Give the population for each period, leave out the covariates that change, or pass "
        'benchmark="direct".',
    )
    yield weighed(finding, SHIFT, shift, MATERIAL_SHIFT)


def period_findings(case: Case, span: Span | None, sd: float) -> Iterator[Finding]:
    """Test one target over time. ``sd`` is a typical standard error of what is published."""
    run = case.run
    periods = run.data.periods
    if periods is None or case.is_benchmarked or run.data.observed is None:
        return
    with without_notices():
        findings = list(_level_findings(case, periods, span, sd))
        if run.data.has_units:
            findings += _covariate_findings(run, periods, span)
    yield from findings


def timeline_findings(periods: Periods | None, span: Span | None) -> Iterator[Finding]:
    """Name the jumps and the forecasts, which bear on every target."""
    if periods is None:
        return
    for jump in periods.jumps:
        effect = "The periods borrow from each other, so a change of units misleads all of them."
        yield Finding("jump", jump.seen, effect, JUMP_ADVICE, fails=jump.is_implausible)
    shown = range(len(periods.labels)) if span is None else (span.start, span.end)
    forecasts = [periods.texts[k] for k in shown if not periods.is_surveyed[k]]
    if forecasts:
        yield Finding(
            "forecast",
            f"There is no survey in {listing(forecasts, quote=False)}, so the estimates there are "
            "forecasts.",
            "They suppose that changes are no larger than those between the surveys.",
            fails=False,
        )
