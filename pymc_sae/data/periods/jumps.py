"""Steps between periods that look like a change of units or of definition."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import pairwise

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import figure, quoted
from pymc_sae.constants.periods import (
    FEWEST_VALUES_FOR_A_JUMP,
    IMPLAUSIBLE_SIZE_RATIO,
    JUMP_STANDARD_ERRORS,
    SUSPECT_AREA_SHIFT_SDS,
    SUSPECT_SIZE_RATIO,
    SUSPECT_UNIT_SHIFT_SDS,
)
from pymc_sae.data.area_level.table import RATE
from pymc_sae.data.periods.panel import Jump
from pymc_sae.data.regression.robust import winsorised
from pymc_sae.data.survey import Survey

JUMP_ADVICE = (
    "If its units, currency or definition changed, put every period on the same footing, since "
    "the model would take the jump for a real change."
)


def _clear_shift(before: Floats, after: Floats) -> tuple[float, float]:
    """Return the shift in the mean, or 0 if chance can explain it, and the SD within periods."""
    if min(len(before), len(after)) < FEWEST_VALUES_FOR_A_JUMP:
        return 0.0, 0.0
    before, after = winsorised(before), winsorised(after)
    sd = np.sqrt((before.var(ddof=1) + after.var(ddof=1)) / 2)
    standard_error = np.sqrt(before.var(ddof=1) / len(before) + after.var(ddof=1) / len(after))
    shift = after.mean() - before.mean()
    return (shift if abs(shift) > JUMP_STANDARD_ERRORS * standard_error else 0.0), sd


def _size_ratio(before: Floats, after: Floats) -> float:
    """Compare the geometric means of the sizes. Zeros are the same in any units."""
    logs = [np.log(np.abs(values[values != 0])) for values in (before, after)]
    return float(np.exp(_clear_shift(*logs)[0]))


def _is_beyond(ratio: float, limit: float) -> bool:
    return max(ratio, 1 / ratio) >= limit


def _size_words(name: str, ratio: float, periods: tuple[str, str]) -> str:
    smaller, larger = periods if ratio > 1 else periods[::-1]
    return (
        f"The values of {quoted(name)} are about {max(ratio, 1 / ratio):,.1f} times as large in "
        f"{larger} as in {smaller}."
    )


def _response_step(
    survey: Survey, before: Floats, after: Floats, periods: tuple[str, str]
) -> tuple[str, bool] | None:
    """Describe a jump in the response, and say whether it is too large to be real."""
    name = survey.response.column
    if survey.is_categorical:
        for code, label in survey.labels.items():
            shift, sd = _clear_shift(1.0 * (before == code), 1.0 * (after == code))
            if abs(shift) > SUSPECT_UNIT_SHIFT_SDS * sd:
                return (
                    f"The share of {quoted(label)} goes from {np.mean(before == code):.0%} in "
                    f"{periods[0]} to {np.mean(after == code):.0%} in {periods[1]}."
                ), False
        return None

    ratio = _size_ratio(before, after)
    # A rate may well double. Its only other unit is the percentage.
    is_rate = survey.area_table is not None and survey.area_table.kind == RATE
    if _is_beyond(ratio, IMPLAUSIBLE_SIZE_RATIO if is_rate else SUSPECT_SIZE_RATIO):
        return _size_words(name, ratio, periods), _is_beyond(ratio, IMPLAUSIBLE_SIZE_RATIO)
    shift, sd = _clear_shift(before, after)
    most_sds = SUSPECT_AREA_SHIFT_SDS if survey.is_area_level else SUSPECT_UNIT_SHIFT_SDS
    if abs(shift) > most_sds * sd:
        return (
            f"The mean of {quoted(name)} goes from {figure(before.mean(), shift)} in {periods[0]} "
            f"to {figure(after.mean(), shift)} in {periods[1]}."
        ), False
    return None


def _jumps(survey: Survey) -> Iterator[Jump]:
    periods = survey.periods
    assert periods is not None
    rows = survey.observations
    period = periods.of_area[rows.area]
    for first, second in pairwise(periods.surveyed.tolist()):
        texts = periods.texts[first], periods.texts[second]
        is_before, is_after = period == first, period == second
        step = _response_step(survey, rows.raw[is_before], rows.raw[is_after], texts)
        if step is not None:
            yield Jump(first, second, *step)
        for name, values in zip(survey.coefs, rows.x.T, strict=True):
            describes_the_period = np.ptp(values[is_before]) == 0
            ratio = _size_ratio(values[is_before], values[is_after])
            is_shaped = "[" in name or ":" in name  # a spline or a product, and no quantity
            if _is_beyond(ratio, IMPLAUSIBLE_SIZE_RATIO) and not (
                describes_the_period or is_shaped
            ):
                yield Jump(first, second, _size_words(name, ratio, texts), False)


def with_jumps_noticed(survey: Survey) -> Survey:
    """Warn of any jumps, and record them for the verdict."""
    if survey.periods is None:
        return survey
    jumps = tuple(_jumps(survey))
    if jumps:
        notify(" ".join([*(jump.seen for jump in jumps), JUMP_ADVICE]))
    return replace(survey, periods=replace(survey.periods, jumps=jumps))
