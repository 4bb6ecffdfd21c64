"""The automatic model: one scale, and every term that the data can serve."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy import stats

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.data.regression.basis import ridge
from pymc_sae.data.regression.robust import winsorised
from pymc_sae.data.response.mistakes import USUAL_CUT, mistaken_rows
from pymc_sae.data.response.scale_choice import choose_scale
from pymc_sae.data.response.values import stray_codes, two_values
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.formulas.formula import parse_formula
from pymc_sae.formulas.response import Response
from pymc_sae.structure.automatic.choices import Choice
from pymc_sae.structure.automatic.reasons import other_choices, scale_choices
from pymc_sae.structure.blocks import Term
from pymc_sae.structure.building import build_structure
from pymc_sae.structure.families import GeneralMixture, Normal
from pymc_sae.structure.model import Structure
from pymc_sae.structure.model_data import blurred, rescaled
from pymc_sae.structure.reshaping import Reshaping
from pymc_sae.structure.terms.area_interactions import AreaInteractions
from pymc_sae.structure.terms.area_means import AreaMeans
from pymc_sae.structure.terms.area_slope import AreaSlope
from pymc_sae.structure.terms.area_spread import AreaSpread
from pymc_sae.structure.terms.interactions import Interactions
from pymc_sae.structure.terms.smooth import Smooth
from pymc_sae.structure.terms.spread import Spread
from pymc_sae.structure.terms.zeros import Zeros

_MANY_ZEROS = 0.05
_MISLEADING_ZEROS = 0.25  # with fewer, the other values still decide a mixture's fit
_SKEWED = 1.0
_MOST_SMOOTHS = 12
_MARGIN = 0.1  # of a covariate's range in the sample: how far beyond it a census value counts
_HEADROOM = 0.25  # of the response's range on the model's scale: how far above it predictions go


def _log_shifts(survey: Survey) -> dict[int, float]:
    """Give the c of log(x + c) for each skewed, non-negative column that the formula has plain."""
    plain, shifts = parse_formula(survey.formula).columns, {}
    for k, column in enumerate(survey.units.x.T):
        if survey.coefs[k] in plain and column.min() >= 0 and len(np.unique(column)) > 8:
            column = np.sort(column)
            if stats.skew(column / column[-1]) > _SKEWED:
                shifts[k] = 0.0 if column[0] else float(np.quantile(column[column > 0], 0.1))
    return shifts


def _reshaping(x: Floats, shifts: dict[int, float]) -> Reshaping:
    low, high, shift = x.min(axis=0), x.max(axis=0), np.full(x.shape[1], np.nan)
    low, high = low - _MARGIN * (high - low), high + _MARGIN * (high - low)
    for k, c in shifts.items():
        ends = np.array([x[:, k].min(), x[:, k].max()]) + c
        low[k], high[k] = ends * (ends[1] / ends[0]) ** np.array([-_MARGIN, _MARGIN]) - c
        shift[k] = c
    return Reshaping(low, high, shift)


def _smooths(survey: Survey, rows: Ints) -> list[Term]:
    """Give a smooth of each design column of many values, or of those with the largest effects."""
    x, plain = survey.units.x[rows], parse_formula(survey.formula).columns
    usable = [
        k
        for k, name in enumerate(survey.coefs)
        # The columns of a product or of a spline have their shape from the formula.
        if len(np.unique(x[:, k])) > 4 and (name in plain or not set(name) & set(":["))
    ]
    strength = np.abs(ridge(x, winsorised(survey.units.y[rows])) * x.std(axis=0))
    chosen = sorted(usable, key=lambda k: -strength[k])[:_MOST_SMOOTHS]
    return [Smooth(survey.coefs[k]) for k in sorted(chosen)]


def highest_prediction(response: Response, y: Floats) -> float:
    """Give the most that a census unit may get, from the sample's values on the model's scale."""
    return float(response.inverse(y.max(keepdims=True) + _HEADROOM * np.ptp(y))[0])


def _limits(survey: Survey, rows: Ints) -> tuple[float, float]:
    raw, y = survey.units.raw, survey.units.y[rows]
    if levels := two_values(raw):
        return levels
    least = float(raw.min()) / 2 if raw.min() >= 0 else -np.inf  # so that positive stays positive
    if not survey.has_census:
        return least, survey.bounds[1]
    return least, min(highest_prediction(survey.response, y), survey.bounds[1])


def _mixture_would_mislead(survey: Survey) -> bool:
    """Tell whether a mixture would fit one heap, and take all other values for outliers.

    With a census, zeros get a model of their own. A mistake needs the mixture's protection more.
    """
    raw = survey.units.raw
    if two_values(raw):
        return True
    is_heaped = raw.min() == 0 and (raw == 0).mean() > _MISLEADING_ZEROS
    return bool(is_heaped and not survey.has_census and not len(mistaken_rows(survey, USUAL_CUT)))


def automatic_structure(
    survey: Survey, more_terms: Sequence[Term] = (), weighted: bool = False
) -> tuple[Structure, Survey, tuple[Choice, ...]]:
    """Choose the model. Also give the data as it sees them, and the choices with their reasons."""
    units, coefs, census = survey.units, survey.coefs, survey.has_census
    raw, rows = units.raw, survey.canonical_rows
    if problem := stray_codes(survey):
        raise DataError(f'{problem} If it is a real amount, fit model="dg".')
    is_binary = two_values(raw) is not None
    law = Normal() if _mixture_would_mislead(survey) else GeneralMixture()
    many_zeros = bool(raw.min() == 0 and (raw == 0).mean() > _MANY_ZEROS)
    splits = census and (is_binary or many_zeros or any(own.splits_zeros for own in more_terms))
    rows = rows[raw[rows] > 0] if splits and not is_binary and raw.any() else rows

    made, response, reshaping, shifts = [], survey.response, None, {}
    with single_threaded_blas:
        if census:
            response = Response(response.column) if is_binary else response
            shifts, is_free = _log_shifts(survey), response.kind == "identity" or response.chosen
            scale = choose_scale(
                response.column if is_free and not is_binary else response,
                raw[rows],
                units.x[rows],
                np.argsort(survey.areas.by_label)[units.area[rows]],
                least=float(
                    raw[rows].min() if raw[rows].min() > 0 else min(winsorised(raw[rows]).min(), 0)
                ),
                logs={k: np.log(units.x[rows, k] + c) for k, c in shifts.items()},
            )
            shifts = {
                k: c for (k, c), keep in zip(shifts.items(), scale.logged, strict=True) if keep
            }
            response, reshaping = scale.response, _reshaping(units.x, shifts)
            if is_free and not is_binary:
                made += scale_choices(scale)
        if not made and not is_binary:
            reason = (
                "The formula names it."
                if response.kind != "identity"
                else "Area means serve no other."
            )
            made.append(Choice("scale", response.written, reason, "Box-Cox power", response.power))
        survey = blurred(rescaled(survey, response, reshaping), splits, law)
        terms = [*_smooths(survey, rows), Interactions(), AreaInteractions()] if census else []
    terms += [AreaMeans(), AreaSlope()]
    if law.is_mixture:  # else an area whose few units agree would seem to have no spread
        terms += [Spread(), AreaSpread()]
    if splits:
        terms.append(Zeros())
    terms = list(dict.fromkeys([*terms, *more_terms]))
    structure, survey = build_structure(
        survey, law, terms, weighted=weighted, proper=True, reshaping=reshaping
    )
    structure = replace(structure, limits=_limits(survey, rows), local_errors=True)
    return structure, survey, (*made, *other_choices(structure, survey, shifts, coefs))
