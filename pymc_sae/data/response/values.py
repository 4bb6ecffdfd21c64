"""What a response's values are: two, perhaps with a stray code, or held within a range."""

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.data.survey import Survey
from pymc_sae.tables.labels import label_text

_FEWEST_UNITS = 6  # in fewer, any response may have two values by chance
_STRAY_SHARE, _MOST_STRAY_CODES = 0.2, 3  # "don't know" seldom takes over a fifth of the answers
_STRAY_DISTANCE = 3  # a count of mostly 0 and 1 may skip the 2 by chance, but hardly the 3 too
_USUAL_MISSING_CODES = (7, 8, 9, 77, 88, 97, 98, 99, 777, 888, 997, 998, 999, 9998, 9999)
_CEILINGS = (1.0, 100.0)  # of proportions and of percentages
_NEAR_CEILING = 0.8  # a sample that stays further below one is no evidence of it


def two_values(raw: Floats) -> tuple[float, float] | None:
    """Give a binary response's values, the lower first, or None for any other response."""
    values = np.unique(raw)
    if np.isin(values, (0, 1)).all():
        return 0.0, 1.0
    if len(values) == 2 and len(raw) >= _FEWEST_UNITS:
        return float(values[0]), float(values[1])
    return None


def response_bounds(raw: Floats) -> tuple[float, float]:
    """Give the range of a binary response, a proportion or a percentage, and else no bounds."""
    if levels := two_values(raw):
        return levels
    for ceiling in _CEILINGS:
        if raw.min() >= 0 and _NEAR_CEILING * ceiling < raw.max() <= ceiling:
            return 0.0, ceiling
    return -np.inf, np.inf


def _are_stray(codes: Floats, low: float, high: float) -> bool:
    """Tell codes for a missing answer from the rare values of a count or a score."""
    is_negative = (codes < 0) & (low >= 0)
    if high - low == 1:
        is_far = (codes >= high + _STRAY_DISTANCE) | (codes <= low - _STRAY_DISTANCE)
        return bool((is_negative | is_far).all())
    is_usual = np.isin(codes, _USUAL_MISSING_CODES) & (codes > high)
    return bool((is_negative | is_usual).all())


def stray_codes(survey: Survey) -> str | None:
    """Say so if the response is binary but for rare codes such as 8 or 99."""
    units = survey.units
    values, counts = np.unique(units.raw, return_counts=True)
    if not 3 <= len(values) <= 2 + _MOST_STRAY_CODES or (values != np.round(values)).any():
        return None
    # A rare yes may be rarer than the code, so any two neighbouring values may be the answers.
    for first in range(len(values) - 1):
        low, high = values[first : first + 2]
        codes = np.delete(values, [first, first + 1])
        is_stray = np.isin(units.raw, codes)
        if is_stray.mean() <= _STRAY_SHARE and _are_stray(codes, low, high):
            return (
                f"The response {quoted(survey.response.column)} is {low:g} or {high:g}, except for "
                f"the code {listing(map(label_text, codes), quote=False)} in "
                f"{counted(int(is_stray.sum()), 'row')} ({listing(units.row_names[is_stray])}). "
                'If that means "don\'t know" or the like, blank it and pass missing="drop".'
            )
    return None
