"""Which kind of response the automatic model took the data for, in words."""

import numpy as np

from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.survey import Survey
from pymc_sae.structure.automatic.choices import Choice
from pymc_sae.structure.automatic.kinds import BINARY, CATEGORIES, CONTINUOUS, COUNT
from pymc_sae.structure.model import Structure

_TOPIC = "family"
_MOST_LISTED = 20
# Whole numbers with more different values than this are plainly neither a count nor codes.
_MOST_DOUBTFUL_VALUES = 30


def _count_reason(structure: Structure, survey: Survey, is_given: bool) -> str:
    largest = survey.observations.raw.max()
    if survey.exposure:
        sentences = [f"It counts events, in proportion to {quoted(survey.exposure)}."]
    elif is_given:
        sentences = []
    else:
        sentences = [f"The responses are small whole numbers, up to {largest:,.0f}."]
    if structure.main.family.is_count:
        sentences.append("They get a negative binomial model, and none is cut.")
    else:
        sentences.append(
            "A model of counts cannot be averaged, so area means get a linear one, and no count "
            "is cut. A census, or a table of its cells with count=, would be better."
        )
    if not (is_given or survey.exposure):
        sentences.append('For scores or codes, pass family="continuous" or "categories".')
    return " ".join(sentences)


def _categories_reason(structure: Structure, survey: Survey) -> str:
    reference = survey.labels[structure.categories[0]]
    return (
        f"The response is {listing(survey.labels.values(), _MOST_LISTED)}. A multinomial logistic "
        f"model gives each one's odds against the most common, {quoted(reference)}, with area "
        "effects that are correlated."
    )


def _doubtful_continuous_reason(survey: Survey) -> str:
    """Explain why a few whole numbers are not taken for a count, or return "" for other values."""
    values = np.unique(survey.observations.raw)
    if len(values) > _MOST_DOUBTFUL_VALUES or (values != np.round(values)).any():
        return ""
    return (
        f"The responses are whole numbers from {values[0]:,.0f} to {values[-1]:,.0f}, and are "
        'taken as amounts or scores. If they are not, pass family="count" or "categories".'
    )


def kind_choices(kind: str, is_given: bool, structure: Structure, survey: Survey) -> list[Choice]:
    """Explain the kind of the response, unless it is plainly continuous."""
    sentences = ["You asked for it."] if is_given else []
    if kind == COUNT:
        sentences.append(_count_reason(structure, survey, is_given))
    elif kind == CATEGORIES:
        sentences.append(_categories_reason(structure, survey))
    elif kind == BINARY and not is_given:
        sentences.append("The response has two values.")
    elif kind == CONTINUOUS and not is_given:
        sentences.append(_doubtful_continuous_reason(survey))
    reason = " ".join(sentences)
    return [Choice(_TOPIC, kind, reason)] if reason else []
