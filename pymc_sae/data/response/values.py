"""What a response's values are: two, perhaps with a stray code, or held within a range."""

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.constants.response import (
    CEILINGS,
    FEWEST_UNITS_FOR_TWO_VALUES,
    MOST_STRAY_CODES,
    MOST_STRAY_SHARE,
    NEAR_CEILING_SHARE,
    STRAY_CODE_DISTANCE,
    USUAL_MISSING_CODES,
)
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.tables.labels import label_text


def two_values(raw: Floats) -> tuple[float, float] | None:
    """Return a binary response's values, the lower first, or None for any other response."""
    values = np.unique(raw)
    if np.isin(values, (0, 1)).all():
        return 0.0, 1.0
    if len(values) == 2 and len(raw) >= FEWEST_UNITS_FOR_TWO_VALUES:
        return float(values[0]), float(values[1])
    return None


def response_bounds(raw: Floats) -> tuple[float, float]:
    """Return the range of a binary response, a proportion or a percentage, and else no bounds."""
    levels = two_values(raw)
    if levels is not None:
        return levels
    for ceiling in CEILINGS:
        if raw.min() >= 0 and NEAR_CEILING_SHARE * ceiling < raw.max() <= ceiling:
            return 0.0, ceiling
    return -np.inf, np.inf


def _are_stray(codes: Floats, low: float, high: float) -> bool:
    """Tell codes for a missing answer from the rare values of a count or a score."""
    is_negative = (codes < 0) & (low >= 0)
    if high - low == 1:
        is_far = (codes >= high + STRAY_CODE_DISTANCE) | (codes <= low - STRAY_CODE_DISTANCE)
        return bool((is_negative | is_far).all())
    is_usual = np.isin(codes, USUAL_MISSING_CODES) & (codes > high)
    return bool((is_negative | is_usual).all())


def check_categories(survey: Survey) -> None:
    """Refuse categories that the sample says too little about."""
    units = survey.observations
    column = quoted(survey.response.column)
    if len(survey.labels) < 2:
        raise DataError(
            f"The response {column} is {listing(survey.labels.values())} in every row, so there "
            "are no shares to estimate."
        )
    codes, first_rows, counts = np.unique(units.raw, return_index=True, return_counts=True)
    cases = [
        f"{quoted(survey.labels[code])} (row {quoted(units.row_names[row])})"
        for code, row in zip(codes[counts == 1], first_rows[counts == 1], strict=True)
    ]
    if cases:
        raise DataError(
            f"The response {column} has a category with only one sampled unit: "
            f"{listing(cases, quote=False)}. Correct it if it is misspelt, merge it with another "
            'category, or blank it and pass missing="drop".'
        )


def stray_codes(survey: Survey) -> str | None:
    """Say so if the response is binary but for rare codes such as 8 or 99."""
    if survey.is_categorical or survey.exposure:  # a long exposure gives a far count
        return None
    units = survey.units
    values = np.unique(units.raw)
    n_codes = len(values) - 2
    are_whole = (values == np.round(values)).all()
    if not (1 <= n_codes <= MOST_STRAY_CODES and are_whole):
        return None
    # A rare yes may be rarer than the code, so any two neighbouring values may be the answers.
    for first in range(len(values) - 1):
        low, high = values[first : first + 2]
        codes = np.delete(values, [first, first + 1])
        is_stray = np.isin(units.raw, codes)
        if is_stray.mean() <= MOST_STRAY_SHARE and _are_stray(codes, low, high):
            return (
                f"The response {quoted(survey.response.column)} is {low:g} or {high:g}, except for "
                f"the code {listing(map(label_text, codes), quote=False)} in "
                f"{counted(int(is_stray.sum()), 'row')} ({listing(units.row_names[is_stray])}). "
                'If that means "don\'t know" or the like, blank it and pass missing="drop".'
            )
    return None
