"""Whether a response suits a family, and the data as that family sees them."""

from dataclasses import replace

import numpy as np

from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.constants.response import MOST_CATEGORIES
from pymc_sae.data.response.counts import check_counts
from pymc_sae.data.response.values import check_categories, stray_codes, two_values
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.structure.families import Family
from pymc_sae.tables.labels import label_text


def check_two_values(survey: Survey) -> None:
    """Refuse a response that is not binary."""
    raw = survey.observations.raw
    if two_values(raw) and not survey.is_categorical:
        return
    values = [survey.labels.get(value, label_text(value)) for value in np.unique(raw)]
    raise DataError(
        stray_codes(survey)
        or f"The response {quoted(survey.response.column)} must have two values, but has "
        f'{listing(values)}. Recode it, or let model="auto" choose the family.'
    )


def _as_categories(survey: Survey) -> Survey:
    """Take each of the response's values for a category, named by its label or else itself."""
    response = survey.response
    codes = np.unique(survey.observations.raw).tolist()
    if response.kind != "identity" or response.chosen:
        raise DataError(
            f"Categories cannot be transformed. Write {response.as_written} alone on the left of "
            "the formula."
        )
    if len(codes) > MOST_CATEGORIES:
        raise DataError(
            f"The response {quoted(response.column)} has {len(codes):,} different values, and at "
            f"most {MOST_CATEGORIES} categories can be fitted. Merge some."
        )
    labels = {code: survey.labels.get(code, label_text(code)) for code in codes}
    survey = replace(survey, labels=labels, is_categorical=True)
    check_categories(survey)
    return survey


def _refuse_area_means(survey: Survey, family: Family) -> None:
    if survey.has_census:
        return
    advice = 'Or fit model="auto", which gives area means a linear model.'
    if family.is_categorical:
        advice = 'Or make a column of 0 and 1 for one category, and fit model="auto" to that.'
    raise DataError(
        f"A {family.title.lower()} model cannot be averaged, so area means cannot serve it. Give "
        f"prepare a census, or a table of its cells with count=. {advice}"
    )


def suited_to(family: Family, survey: Survey) -> Survey:
    """Refuse data that a family cannot describe. Return them, with any categories named."""
    column = quoted(survey.response.column)
    if survey.exposure and not family.is_count:
        raise DataError(
            f"Only a model of counts allows for the exposure {quoted(survey.exposure)}. Fit "
            'model="auto" or "negative_binomial", or leave exposure= out of prepare.'
        )
    if family.is_discrete:
        _refuse_area_means(survey, family)
    if family.is_categorical:
        return _as_categories(survey)
    if family.is_binary:
        check_two_values(survey)
    elif family.is_count:
        check_counts(survey)
        # The largest counts in a sample are no ceiling, even if they are 1 or near 100.
        return replace(survey, bounds=(0.0, np.inf))
    elif survey.is_categorical:
        raise DataError(
            f"The response {column} holds categories ({listing(survey.labels.values())}), and this "
            'model is for numbers. Fit model="auto" or "multinomial".'
        )
    return survey
