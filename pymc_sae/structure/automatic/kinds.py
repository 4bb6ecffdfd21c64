"""The kind of a response: continuous, binary, a count or categories."""

import numpy as np

from pymc_sae.constants.response import MOST_CATEGORIES
from pymc_sae.data.response.values import stray_codes, two_values
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.structure.automatic.counts import looks_like_a_count

CONTINUOUS = "continuous"
BINARY = "binary"
COUNT = "count"
CATEGORIES = "categories"
RESPONSE_KINDS = (CONTINUOUS, BINARY, COUNT, CATEGORIES)


def _are_labelled_categories(survey: Survey) -> bool:
    """Tell whether every value has a label. Area means serve only a linear model of the codes."""
    n_values = len(np.unique(survey.observations.raw))
    return bool(survey.labels) and n_values <= MOST_CATEGORIES and survey.has_census


def recognised_kind(survey: Survey) -> str:
    """Tell the kind of a response from its values, its labels and the formula."""
    raw = survey.observations.raw
    if survey.is_categorical:
        return CATEGORIES
    if survey.exposure:
        return COUNT
    if problem := stray_codes(survey):
        raise DataError(
            f'{problem} If it is a real value, say so with family="count", "categories" or '
            '"continuous".'
        )
    if two_values(raw):
        return BINARY
    if survey.response.kind != "identity" or survey.response.chosen:  # the formula names a scale
        return CONTINUOUS
    if _are_labelled_categories(survey):
        return CATEGORIES
    return COUNT if looks_like_a_count(raw) else CONTINUOUS
