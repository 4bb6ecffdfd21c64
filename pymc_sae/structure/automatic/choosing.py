"""The automatic model: one scale, and every term that the data can serve."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.constants.automatic import (
    COVARIATE_MARGIN_SHARE,
    FEWEST_VALUES_FOR_AUTOMATIC_SMOOTH,
    FEWEST_VALUES_FOR_LOG,
    LOG_CANDIDATE_SKEWNESS,
    LOG_SHIFT_QUANTILE,
    LOWEST_PREDICTION_SHARE,
    MANY_ZEROS_SHARE,
    MISLEADING_ZEROS_SHARE,
    MOST_SMOOTHS,
    RESPONSE_HEADROOM_SHARE,
)
from pymc_sae.constants.response import USUAL_CUT
from pymc_sae.data.regression.basis import ridge
from pymc_sae.data.regression.robust import winsorised
from pymc_sae.data.response.counts import check_counts
from pymc_sae.data.response.mistakes import mistaken_rows
from pymc_sae.data.response.scale_choice import Scale, choose_scale
from pymc_sae.data.response.values import two_values
from pymc_sae.data.survey import Survey
from pymc_sae.formulas.formula import parse_formula
from pymc_sae.formulas.response import Response
from pymc_sae.structure.automatic.choices import Choice
from pymc_sae.structure.automatic.counts import hurdle_gain, needs_hurdle
from pymc_sae.structure.automatic.kind_reasons import kind_choices
from pymc_sae.structure.automatic.kinds import (
    BINARY,
    CATEGORIES,
    CONTINUOUS,
    recognised_kind,
)
from pymc_sae.structure.automatic.link_priors import with_narrower_priors
from pymc_sae.structure.automatic.reasons import (
    chosen_scale_choice,
    given_scale_choice,
    other_choices,
)
from pymc_sae.structure.blocks import Term
from pymc_sae.structure.building import build_structure
from pymc_sae.structure.categories import most_common_first
from pymc_sae.structure.families import (
    Family,
    GeneralMixture,
    Multinomial,
    NegativeBinomial,
    Normal,
)
from pymc_sae.structure.families.bernoulli import Bernoulli
from pymc_sae.structure.model import Structure
from pymc_sae.structure.model_data import rescaled, with_rounding_variance
from pymc_sae.structure.reshaping import Reshaping
from pymc_sae.structure.suiting import check_two_values, suited_to
from pymc_sae.structure.terms.area_interactions import AreaInteractions
from pymc_sae.structure.terms.area_means import AreaMeans
from pymc_sae.structure.terms.area_slope import AreaSlope
from pymc_sae.structure.terms.area_spread import AreaSpread
from pymc_sae.structure.terms.drifting_slopes import DriftingSlopes
from pymc_sae.structure.terms.drifting_spread import DriftingSpread
from pymc_sae.structure.terms.interactions import Interactions
from pymc_sae.structure.terms.smooth import Smooth
from pymc_sae.structure.terms.spread import Spread
from pymc_sae.structure.terms.zeros import Zeros


def _log_shifts(survey: Survey) -> dict[int, float]:
    """Return the c of log(x + c) for each untransformed, skewed, non-negative column."""
    table_columns = parse_formula(survey.formula).columns
    shifts = {}
    for column, values in enumerate(survey.units.x.T):
        if survey.coefs[column] not in table_columns:
            continue
        if f"log({survey.coefs[column]})" in survey.coefs:  # the formula has its log already
            continue
        if values.min() < 0 or len(np.unique(values)) < FEWEST_VALUES_FOR_LOG:
            continue
        ordered = np.sort(values)
        if stats.skew(ordered / ordered[-1]) > LOG_CANDIDATE_SKEWNESS:
            if ordered[0] > 0:
                shifts[column] = 0.0
            else:
                shifts[column] = float(np.quantile(ordered[ordered > 0], LOG_SHIFT_QUANTILE))
    return shifts


def _is_scale_free(response: Response) -> bool:
    """Tell whether the formula leaves the response's scale open."""
    return response.kind == "identity" or response.chosen


def _choose_scale_and_logs(
    survey: Survey, rows: Ints, keeps_scale: bool
) -> tuple[Scale, dict[int, float]]:
    """Return the response's scale, and the c of log(x + c) for each column to take in logs."""
    units = survey.units
    response: Response | str  # a column's name leaves the scale to be chosen
    if keeps_scale:
        response = Response(survey.response.column)
    elif _is_scale_free(survey.response):
        response = survey.response.column
    else:
        response = survey.response
    raw = units.raw[rows]
    if survey.is_categorical:  # the codes follow the labels, which must not decide anything
        raw = (raw == most_common_first(raw)[0]).astype(float)
    least = float(raw.min())
    if least <= 0:  # a wild negative value must not set the shift
        least = min(winsorised(raw).min(), 0)
    area_rank = survey.areas.rank[units.area[rows]]
    candidates = _log_shifts(survey)
    logs = {column: np.log(units.x[rows, column] + shift) for column, shift in candidates.items()}
    scale = choose_scale(response, raw, units.x[rows], area_rank, least=least, logs=logs)
    shifts = {
        column: candidates[column]
        for column, is_logged in zip(candidates, scale.logged, strict=True)
        if is_logged
    }
    return scale, shifts


def _reshaping(x: Floats, shifts: dict[int, float]) -> Reshaping:
    """Return the logs, with bounds a little beyond the sample's range on each column's scale."""
    least = x.min(axis=0)
    greatest = x.max(axis=0)
    margin = COVARIATE_MARGIN_SHARE * (greatest - least)
    low = least - margin
    high = greatest + margin
    shift_by_column = np.full(x.shape[1], np.nan)
    margin_powers = np.array([-COVARIATE_MARGIN_SHARE, COVARIATE_MARGIN_SHARE])
    for column, shift in shifts.items():
        ends = np.array([least[column], greatest[column]]) + shift
        log_margins = (ends[1] / ends[0]) ** margin_powers  # as factors
        low[column], high[column] = ends * log_margins - shift
        shift_by_column[column] = shift
    return Reshaping(low, high, shift_by_column)


def _smooths(survey: Survey, rows: Ints) -> list[Term]:
    """Return a smooth of each column of many values, or of those with the largest effects."""
    x = survey.units.x[rows]
    table_columns = parse_formula(survey.formula).columns
    usable = []
    for column, name in enumerate(survey.coefs):
        # The columns of a product or of a spline have their shape from the formula.
        is_shaped = name not in table_columns and (":" in name or "[" in name)
        if not is_shaped and len(np.unique(x[:, column])) >= FEWEST_VALUES_FOR_AUTOMATIC_SMOOTH:
            usable.append(column)
    effect_sizes = np.abs(ridge(x, winsorised(survey.units.y[rows])) * x.std(axis=0))
    largest_first = sorted(usable, key=lambda column: -effect_sizes[column])
    return [Smooth(survey.coefs[column]) for column in sorted(largest_first[:MOST_SMOOTHS])]


def _automatic_terms(survey: Survey, rows: Ints, family: Family, splits_zeros: bool) -> list[Term]:
    """Return every term that the population table can serve."""
    terms: list[Term] = []
    if survey.has_census:
        terms += _smooths(survey, rows)
        terms += [Interactions(), AreaInteractions()]
    terms += [AreaMeans(), AreaSlope()]
    if family.is_mixture:  # else an area whose few units agree would seem to have no spread
        terms += [Spread(), AreaSpread()]
    if survey.periods is not None:
        terms += [DriftingSlopes(), DriftingSpread()] if family.has_errors else [DriftingSlopes()]
    if splits_zeros:
        terms.append(Zeros())
    return terms


def highest_prediction(response: Response, y: Floats) -> float:
    """Give the most that a census unit may get, from the sample's values on the model's scale."""
    highest = y.max(keepdims=True) + RESPONSE_HEADROOM_SHARE * np.ptp(y)
    return float(response.inverse(highest)[0])


def _prediction_limits(survey: Survey, rows: Ints) -> tuple[float, float]:
    """Return the least and the greatest response that may be predicted."""
    raw = survey.units.raw
    if levels := two_values(raw):
        return levels
    least = LOWEST_PREDICTION_SHARE * float(raw.min()) if raw.min() >= 0 else -np.inf
    ceiling = survey.bounds[1]
    if not survey.has_census:
        return least, ceiling
    return least, min(highest_prediction(survey.response, survey.units.y[rows]), ceiling)


def _has_zeros_over(share: float, raw: Floats) -> bool:
    """Tell whether the response is never negative, and is 0 in over this share of the units."""
    return bool(raw.min() == 0 and (raw == 0).mean() > share)


def _mixture_would_mislead(survey: Survey) -> bool:
    """Tell whether a mixture would fit one heap, and take all other values for outliers."""
    raw = survey.units.raw
    if two_values(raw):
        return True
    if survey.has_census:  # zeros then get a separate model
        return False
    if not _has_zeros_over(MISLEADING_ZEROS_SHARE, raw):
        return False
    # A sample with a mistake needs the mixture's protection more.
    return len(mistaken_rows(survey, USUAL_CUT)) == 0


def _family_for(kind: str, survey: Survey) -> Family:
    """Choose the family. Area means serve only a linear model, whatever the kind."""
    if kind == CATEGORIES:
        return Multinomial()
    if kind == CONTINUOUS:
        return Normal() if _mixture_would_mislead(survey) else GeneralMixture()
    if survey.has_census:
        return Bernoulli() if kind == BINARY else NegativeBinomial()
    if kind == BINARY:
        check_two_values(survey)
    else:
        check_counts(survey)
    return Normal()


def _splits_zeros(survey: Survey, family: Family, more_terms: Sequence[Term]) -> bool:
    """Tell whether zeros get a logistic model of their own, beside that of the other values."""
    raw = survey.units.raw
    if not survey.has_census or family.is_binary or family.is_categorical:
        return False
    if any(term.splits_zeros for term in more_terms):
        return family.is_count or not two_values(raw)
    if family.is_count:
        return needs_hurdle(hurdle_gain(survey), len(survey.coefs))
    return _has_zeros_over(MANY_ZEROS_SHARE, raw) and not two_values(raw)


def automatic_structure(
    survey: Survey,
    more_terms: Sequence[Term] = (),
    weighted: bool = False,
    given_kind: str | None = None,
) -> tuple[Structure, Survey, tuple[Choice, ...]]:
    """Choose the model. Also give the data as it sees them, and the choices with their reasons."""
    raw = survey.units.raw
    plain_names = survey.coefs
    kind = given_kind or recognised_kind(survey)
    family = _family_for(kind, survey)
    survey = suited_to(family, survey)
    with single_threaded_blas:
        splits_zeros = _splits_zeros(survey, family, more_terms)
    rows = survey.canonical_rows
    if splits_zeros and raw.any():
        rows = rows[raw[rows] > 0]

    # Two values are two values on any scale, and the other discrete families have their links.
    keeps_scale = kind != CONTINUOUS or two_values(raw) is not None
    response = survey.response
    scale_choice = given_scale_choice(response)
    shifts: dict[int, float] = {}
    reshaping = None
    with single_threaded_blas:
        if survey.has_census:
            scale, shifts = _choose_scale_and_logs(survey, rows, keeps_scale)
            if _is_scale_free(response):
                scale_choice = chosen_scale_choice(scale)
            response = scale.response
            reshaping = _reshaping(survey.units.x, shifts)
        survey = rescaled(survey, response, reshaping)
        if family.has_errors:
            survey = with_rounding_variance(survey, splits_zeros, family)
        terms = _automatic_terms(survey, rows, family, splits_zeros or family.is_binary)

    terms = list(dict.fromkeys([*terms, *more_terms]))
    structure, survey = build_structure(
        survey, family, terms, weighted=weighted, proper=True, reshaping=reshaping
    )
    structure = replace(structure, local_errors=True, keeps_every_value=kind != CONTINUOUS)
    if structure.main.family.is_discrete:
        structure = with_narrower_priors(structure)
    if not (family.is_count or family.is_categorical):
        structure = replace(structure, limits=_prediction_limits(survey, rows))

    choices = kind_choices(kind, given_kind is not None, structure, survey)
    if not keeps_scale:
        choices.append(scale_choice)
    choices += other_choices(structure, survey, shifts, plain_names)
    return structure, survey, tuple(choices)
