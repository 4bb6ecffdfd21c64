"""The automatic area-level model. docs/area-level.md gives its steps, and the reason for each."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.constants.area_models import (
    AREA_VARIANCE_PRIOR_SCALE,
    CURVES_MARGIN,
    ESTIMATES_PER_CURVE,
    IDENTITY_LINK_MARGIN,
    LEAST_BETWEEN_AREA_SD,
    MOVES_PRIOR_SD,
    PERIOD_VARIANCE_PRIOR_SHARE,
    UNLOGGED_COVARIATES_MARGIN,
)
from pymc_sae.constants.automatic import NEGLIGIBLE_SD_SHARE
from pymc_sae.data.regression.robust import robust_sd
from pymc_sae.data.survey import Survey
from pymc_sae.formulas.response import Response
from pymc_sae.structure.area_level.approximation import (
    Approximation,
    AreaRegression,
    approximate_fit,
)
from pymc_sae.structure.area_level.building import area_structure, area_view
from pymc_sae.structure.area_level.covariates import (
    Covariates,
    linear_covariates,
    shrinkage_basis,
    with_curves,
)
from pymc_sae.structure.area_level.dispersions import (
    Reported,
    chosen_family,
    overall_level,
    pooled_dispersions,
)
from pymc_sae.structure.area_level.outlying import added_variances, allowing_for_giants
from pymc_sae.structure.area_level.reasons import Decisions, area_choices
from pymc_sae.structure.area_level.turnover import MOVES, moves, turnover
from pymc_sae.structure.automatic.choices import Choice
from pymc_sae.structure.blocks import Dense, Term
from pymc_sae.structure.families.effective_binomial import EffectiveBinomial
from pymc_sae.structure.families.of_estimates import EstimateFamily
from pymc_sae.structure.families.tweedie import LinearTweedie, Tweedie
from pymc_sae.structure.model import Part, Structure
from pymc_sae.structure.priors import Widened
from pymc_sae.structure.sums import Sum
from pymc_sae.structure.terms.area_effect import AreaEffect
from pymc_sae.structure.terms.regression import Regression
from pymc_sae.structure.terms.sampling_errors import SamplingErrors
from pymc_sae.tables.labels import label_text


class _Candidate(NamedTuple):
    """A link and covariates, with how much better than the first candidate's they must fit."""

    family: EstimateFamily
    covariates: Covariates
    margin: float


def _candidates(survey: Survey, family: EstimateFamily, sampled: Ints) -> list[_Candidate]:
    """List the forms that the regression may take, the usual one first."""
    logged = linear_covariates(survey, in_logs=True)
    unlogged = linear_covariates(survey, in_logs=False)
    candidates = [_Candidate(family, logged, 0.0)]
    if logged.logged:
        # A value that is linear in its units' covariates is linear in their means.
        margin = 0.0 if family.has_errors else UNLOGGED_COVARIATES_MARGIN
        candidates.append(_Candidate(family, unlogged, margin))
    if len(sampled) >= ESTIMATES_PER_CURVE * len(logged.names):
        curved = with_curves(logged, sampled)
        if curved.n_curves:
            candidates.append(_Candidate(family, curved, CURVES_MARGIN))
    if isinstance(family, Tweedie) and survey.response.kind != "log":
        linear = LinearTweedie(family.power, family.level)
        candidates.append(_Candidate(linear, unlogged, IDENTITY_LINK_MARGIN))
    return candidates


@dataclass(frozen=True, eq=False)
class _Estimates:
    """The sampled areas, in their labels' order, so that the table's order changes nothing."""

    sampled: Ints
    reported: Reported
    dispersion: Floats
    place: Ints | None  # with periods
    later_periods: Floats  # a column of 0 and 1 for each surveyed period but the first

    def _prior_centre_and_unit(self, family: EstimateFamily) -> tuple[float, float]:
        y = self.reported.estimate
        if family.has_errors:
            return float(np.median(y)), max(robust_sd(y), float(np.median(self.dispersion)) ** 0.5)
        level = overall_level(self.reported)
        if isinstance(family, EffectiveBinomial):  # half a success more, in case there are none
            trials = np.sum(1 / self.dispersion)
            level = (trials * level + family.ceiling / 2) / (trials + 1)
        return float(family.on_link_scale(np.array(level))), 1.0

    def regression(self, candidate: _Candidate) -> AreaRegression:
        """Set up one candidate's approximate fit."""
        covariates = candidate.covariates
        basis = shrinkage_basis(covariates, self.sampled)
        intercept, others = np.split(covariates.design[self.sampled] @ basis, [1], axis=1)
        return AreaRegression(
            candidate.family,
            self.reported.estimate,
            self.dispersion,
            np.hstack([intercept, self.later_periods, others]),
            covariates.n_curves,
            *self._prior_centre_and_unit(candidate.family),
            added_variance=np.zeros(len(self.sampled)),
            place=self.place,
            n_levels=1 + self.later_periods.shape[1],
        )

    def by_area(self, values: Floats, n_areas: int, elsewhere: float) -> Floats:
        """Put the sampled areas' values among all areas."""
        result = np.full(n_areas, elsewhere)
        result[self.sampled] = values
        return result


def _in_time(survey: Survey, sampled: Ints) -> tuple[Ints | None, Floats]:
    """Give the sampled areas' places, and their columns for the periods."""
    if survey.periods is None:
        return None, np.empty((len(sampled), 0))
    period = survey.periods.of_area[sampled]
    return survey.sorted_places[1][sampled], 1.0 * (period[:, None] == survey.periods.surveyed[1:])


def _best_candidate(
    candidates: list[_Candidate], estimates: _Estimates
) -> tuple[_Candidate, Floats, float]:
    """Choose by the marginal likelihood. Also give its outlying areas' variances, and its lead."""
    added = added_variances(estimates.regression(candidates[0]), estimates.reported)
    if len(candidates) == 1:
        return candidates[0], added, np.nan
    # One outlying area would decide the choice, so the comparison is without them.
    log_evidence = np.array(
        [
            approximate_fit(estimates.regression(candidate).only(added == 0)).log_evidence
            for candidate in candidates
        ]
    )
    best = int(np.argmax(log_evidence - [candidate.margin for candidate in candidates]))
    if best:
        added = added_variances(estimates.regression(candidates[best]), estimates.reported)
    lead = log_evidence[best] - np.delete(log_evidence, best).max()
    return candidates[best], added, float(lead)


def _sampling_errors(
    survey: Survey,
    estimates: _Estimates,
    regression: AreaRegression,
    fit: Approximation,
    unit_dispersion: float,
    moved: Floats | None,
) -> Dense:
    """Make the block of the estimates' dispersions, with what periods add to it."""

    def by_area(values: Floats) -> Floats:
        return estimates.by_area(values, len(survey.areas.n), np.nan)

    family = regression.family
    dispersion = by_area(estimates.dispersion)
    variance_function = by_area(family.variance_function(family.expected(fit.predictions.mean)))
    of_chance = 0.0
    if survey.periods is not None and moved is not None and unit_dispersion:
        slope = by_area(family.mean_slope(fit.predictions.mean))
        chance_variance = unit_dispersion * variance_function / (survey.areas.size * slope**2)
        of_chance = turnover(survey.periods, moved, chance_variance)
    variance = dispersion * variance_function
    return SamplingErrors().block(survey, dispersion, variance, unit_dispersion, of_chance)


def _moves(survey: Survey, design: Floats, slopes: Floats, between_sd: float) -> Floats | None:
    """Give the column of the covariates' moves, unless there are no periods or nothing moves."""
    if survey.periods is None:
        return None
    moved = moves(survey.periods, design @ slopes)
    return moved if moved.std() > NEGLIGIBLE_SD_SHARE * between_sd else None


def _between_area_sd(regression: AreaRegression, fit: Approximation) -> float:
    """Measure how much the areas differ in one period, which is far more than they change."""
    levels = slice(regression.n_levels)
    departures = fit.predictions.mean - regression.columns[:, levels] @ fit.coefficients[levels]
    variance = departures.var() + np.median(fit.predictions.variance)
    return max(float(np.sqrt(variance)), LEAST_BETWEEN_AREA_SD * regression.unit)


class _Built(NamedTuple):
    """The blocks that every automatic model has."""

    part: Part
    design: Floats
    between_sd: float


def _built(
    survey: Survey, estimates: _Estimates, chosen: _Candidate, added: Floats, unit_dispersion: float
) -> _Built:
    """Make the blocks, with their priors as the approximate fit finds them."""
    regression = replace(estimates.regression(chosen), added_variance=added)
    fit = approximate_fit(regression, lets_coefficients_differ=True)
    between_sd = _between_area_sd(regression, fit)
    of_periods = slice(1, regression.n_levels)
    basis = shrinkage_basis(chosen.covariates, estimates.sampled)
    prior_root = basis * np.delete(fit.prior_sds, of_periods)
    coefs = chosen.covariates.coefs
    design = chosen.covariates.design
    moved = _moves(survey, design, basis @ np.delete(fit.coefficients, of_periods), between_sd)
    if moved is not None:
        coefs = (*coefs, MOVES)
        design = np.column_stack([design, moved])
        prior_root = linalg.block_diag(prior_root, MOVES_PRIOR_SD)
    prior_mean = np.zeros(len(coefs))
    prior_mean[0] = regression.centre

    prior_scale = regression.unit * AREA_VARIANCE_PRIOR_SCALE**0.5
    if survey.periods is not None:
        prior_scale = between_sd * PERIOD_VARIANCE_PRIOR_SHARE**0.5
    area_prior = Widened(prior_scale, estimates.by_area(added, len(survey.areas.n), 0.0))
    mean = (
        Regression().with_normal_prior(coefs, prior_mean, prior_root),
        AreaEffect().block(tuple(map(label_text, survey.areas.labels)), area_prior),
    )
    errors = _sampling_errors(survey, estimates, regression, fit, unit_dispersion, moved)
    part = Part(chosen.family, Sum(mean), Sum((errors,)), regression.unit)
    return _Built(part, design, between_sd)


def automatic_area_structure(
    survey: Survey, terms: Sequence[Term]
) -> tuple[Structure, Survey, tuple[Choice, ...]]:
    """Choose the model. Also give the data as it sees them, and the choices with their reasons."""
    has_estimate = survey.published.has_estimate
    sampled = survey.areas.by_label[has_estimate[survey.areas.by_label]]
    reported = Reported.of(survey)
    with single_threaded_blas:
        family = chosen_family(survey, reported)
        pooled = pooled_dispersions(family, reported)
        estimates = _Estimates(sampled, reported, pooled.of_estimates, *_in_time(survey, sampled))
        candidates = _candidates(survey, family, sampled)
        if not isinstance(family, EffectiveBinomial):  # a rate's units are bounded
            dispersion = allowing_for_giants(estimates.regression(candidates[0]), reported)
            estimates = replace(estimates, dispersion=dispersion)
        chosen, added, lead = _best_candidate(candidates, estimates)
        part, design, between_sd = _built(survey, estimates, chosen, added, pooled.of_one_unit)
    covariates = chosen.covariates
    response = Response(survey.response.column)
    view = area_view(survey, response, part.regression.labels, design, has_estimate)
    structure, view = area_structure(view, part, terms, between_sd)
    labels = survey.areas.labels[sampled]
    decisions = Decisions(
        family=chosen.family,
        covariates=covariates,
        lead=lead,
        pooled=pooled,
        n_without_se=int(np.count_nonzero(~reported.has_se)),
        giants=labels[estimates.dispersion > pooled.of_estimates],
        outlying=labels[added > 0],
    )
    return replace(structure, limits=survey.bounds), view, area_choices(survey, decisions)
