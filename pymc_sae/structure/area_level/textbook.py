"""Fay and Herriot's model, with every reported variance taken as known."""

from collections.abc import Sequence

import numpy as np

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import counted, listing
from pymc_sae.constants.area_models import ENUMERATED_ERROR_SHARE
from pymc_sae.constants.data_checks import FEWEST_DEGREES_OF_FREEDOM
from pymc_sae.data.checks.propriety import refuse_redundant_columns
from pymc_sae.data.regression.robust import robust_sd
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.structure.area_level.building import area_structure, area_view
from pymc_sae.structure.blocks import Term
from pymc_sae.structure.families.known_variance import FayHerriot
from pymc_sae.structure.model import Part, Structure
from pymc_sae.structure.sums import Sum
from pymc_sae.structure.terms.area_effect import AreaEffect
from pymc_sae.structure.terms.regression import Regression
from pymc_sae.structure.terms.sampling_errors import SamplingErrors
from pymc_sae.tables.labels import label_text

_USE_AUTO = 'Or fit model="auto", which shrinks the covariates and uses every estimate.'


def _errors_on_model_scale(survey: Survey) -> Floats:
    """Give the standard errors by the delta method, or NaN where there is no usable one."""
    assert survey.area_table is not None
    published = survey.published
    with np.errstate(invalid="ignore"):
        se = published.se * np.exp(survey.response.log_jacobian(published.estimate))
    is_usable = published.has_usable_se & np.isfinite(se)
    if not is_usable.any():
        raise DataError(f"No estimate has a standard error above 0. Correct them. {_USE_AUTO}")
    is_enumerated = survey.area_table.n >= survey.areas.size
    almost_none = ENUMERATED_ERROR_SHARE * np.median(se[is_usable])
    return np.select([is_usable, is_enumerated], [se, almost_none], np.nan)


def _check_design(survey: Survey, is_used: Bools, spare_areas: int) -> None:
    n_used = int(is_used.sum())
    n_columns = len(survey.coefs)
    if n_used < n_columns + spare_areas:
        raise DataError(
            f"The posterior is improper: there is a usable estimate for {counted(n_used, 'area')}, "
            f"and the formula has {counted(n_columns, 'design column')}. The flat priors need "
            f"{spare_areas} more areas than columns. Use fewer covariates. {_USE_AUTO}"
        )
    x = survey.areas.means[is_used]
    try:
        refuse_redundant_columns(survey.coefs, x, "across the areas that have an estimate")
    except DataError as error:
        raise DataError(
            f"{error} This happens when no area of some category has an estimate. {_USE_AUTO}"
        ) from None


def _notice_left_out(survey: Survey, is_used: Bools) -> None:
    left_out = survey.areas.labels[survey.published.has_estimate & ~is_used]
    if len(left_out):
        notify(
            f"The textbook model cannot use the estimate for {counted(len(left_out), 'area')} "
            f"({listing(left_out)}), whose standard error is 0 or blank. Those count as unsampled, "
            'which biases the results if they are mostly zeros. model="auto" uses every estimate.'
        )


def textbook_structure(
    survey: Survey, terms: Sequence[Term], has_flat_variance_prior: bool
) -> tuple[Structure, Survey]:
    """Build the model, and give the data without the estimates that it cannot use."""
    se = _errors_on_model_scale(survey)
    is_used = ~np.isnan(se)
    _check_design(survey, is_used, FEWEST_DEGREES_OF_FREEDOM if has_flat_variance_prior else 1)
    _notice_left_out(survey, is_used)
    view = area_view(survey, survey.response, survey.coefs, survey.areas.means, is_used)
    areas = tuple(map(label_text, survey.areas.labels))
    part = Part(
        FayHerriot(),
        mean=Sum((Regression().block(view.coefs), AreaEffect().block(areas))),
        spread=Sum((SamplingErrors().block(survey, se**2, se**2),)),
        scale=max(robust_sd(view.observations.y), float(np.nanmedian(se))),
        information=view.information,
    )
    return area_structure(view, part, terms)
