"""Whether direct estimates are rates, percentages, positive values or any numbers."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import figure, listing, quoted
from pymc_sae.constants.area_tables import (
    FEWEST_ERRORS_FOR_A_PATTERN,
    FEWEST_UNITS_IN_A_SHARE,
    LARGEST_LIKELY_SAMPLE,
    LEAST_PERCENTAGE_DESIGN_EFFECT,
    NEAR_HUNDRED,
)
from pymc_sae.data.area_level.table import ANY, POSITIVE, RATE, Published
from pymc_sae.errors import DataError
from pymc_sae.formulas.response import Response

_PERCENT_IN_A_NAME = re.compile(r"%|percent|(?<![a-z])(pct|perc)(?![a-z])", re.IGNORECASE)
_AS_WRITTEN = {RATE: 'kind="rate"', POSITIVE: 'kind="positive"', ANY: 'kind="any"'}
_PERCENTAGES = (0.0, 100.0)
_PROPORTIONS = (0.0, 1.0)
_NOT_NEGATIVE = (0.0, np.inf)
_UNBOUNDED = (-np.inf, np.inf)


class EstimateKind(NamedTuple):
    """What the estimates are, the range of an area's value, and how that is known."""

    name: str
    bounds: tuple[float, float]
    reason: str


def _errors_suit_percentages(published: Published, n: Floats) -> bool:
    """Tell whether the variances follow p (100 - p), as a percentage's do, and not p squared."""
    largest = np.nanmax(published.estimate)
    is_inside = (published.estimate > 0) & (published.estimate < 100)
    is_used = published.has_usable_se & is_inside
    knows_n = np.count_nonzero(is_used & (n > 0)) >= FEWEST_ERRORS_FOR_A_PATTERN
    if knows_n:
        is_used &= n > 0
    if is_used.sum() < FEWEST_ERRORS_FOR_A_PATTERN:
        return bool(largest > NEAR_HUNDRED)
    estimate = published.estimate[is_used]
    unit_variance = published.se[is_used] ** 2 * (n[is_used] if knows_n else 1)
    design_effect = unit_variance / (estimate * (100 - estimate))
    squared_cv = unit_variance / estimate**2
    if np.log(design_effect).std() > np.log(squared_cv).std():
        return False
    is_large_enough = knows_n and np.median(design_effect) >= LEAST_PERCENTAGE_DESIGN_EFFECT
    return bool(largest > NEAR_HUNDRED or is_large_enough)


def _guessed(published: Published, n: Floats, column: str, has_percent_sign: bool) -> EstimateKind:
    least = np.nanmin(published.estimate)
    largest = np.nanmax(published.estimate)
    if least < 0:
        return EstimateKind(ANY, _UNBOUNDED, "Some estimates are negative.")
    if largest <= 100 and has_percent_sign:
        return EstimateKind(RATE, _PERCENTAGES, "The estimates have percent signs.")
    most_units = np.nanmax(published.estimate * np.nan_to_num(n, nan=LARGEST_LIKELY_SAMPLE))
    if 0 < most_units < FEWEST_UNITS_IN_A_SHARE:
        return EstimateKind(POSITIVE, _NOT_NEGATIVE, "They are too small to be a sample's shares.")
    if largest <= 1:
        return EstimateKind(RATE, _PROPORTIONS, "Every estimate lies between 0 and 1.")
    if largest <= 100 and _PERCENT_IN_A_NAME.search(column):
        return EstimateKind(RATE, _PERCENTAGES, "The column's name says that they are percentages.")
    if largest <= 100 and _errors_suit_percentages(published, n):
        reason = "Every estimate lies between 0 and 100, and their errors suit percentages."
        return EstimateKind(RATE, _PERCENTAGES, reason)
    return EstimateKind(POSITIVE, _NOT_NEGATIVE, "No estimate is negative.")


def _declared_bounds(
    kind: str, published: Published, n: Floats, has_percent_sign: bool
) -> tuple[float, float]:
    if kind != RATE:
        return _NOT_NEGATIVE if kind == POSITIVE else _UNBOUNDED
    # A value a little above 1 is a proportion's mistake, unless the errors say otherwise.
    n_above_one = np.count_nonzero(published.estimate > 1)
    is_stray = n_above_one == 1 and not _errors_suit_percentages(published, n)
    is_percentage = has_percent_sign or (n_above_one and not is_stray)
    return _PERCENTAGES if is_percentage else _PROPORTIONS


def estimate_kind(
    asked: str | None,
    response: Response,
    published: Published,
    n: Floats,
    labels: pd.Index,
    has_percent_sign: bool,
) -> EstimateKind:
    """Take the kind that was asked for, or that the formula implies, or else guess it."""
    if response.is_of_rates and asked not in (None, RATE):
        raise DataError(f"{response.kind}() is for rates, so leave out kind=.")
    if asked is None and not response.is_of_rates:
        return _guessed(published, n, response.column, has_percent_sign)
    kind = asked or RATE
    origin = _AS_WRITTEN[kind] if asked else f"{response.kind}()"
    least, most = _declared_bounds(kind, published, n, has_percent_sign)
    is_outside = (published.estimate < least) | (published.estimate > most)
    if is_outside.any():
        cases = [
            f"{quoted(label)} ({figure(value)})"
            for label, value in zip(labels[is_outside], published.estimate[is_outside], strict=True)
        ]
        allowed = f"between 0 and {most:g}" if kind == RATE else "0 or more"
        raise DataError(
            f"With {origin}, every {quoted(response.column)} must be {allowed}, but that of "
            f"{listing(cases, quote=False)} is not. Correct it, blank it if it is a code for a "
            f"missing value, or leave out {origin}."
        )
    return EstimateKind(kind, (least, most), f"You gave {origin}.")


def kind_words(kind: str, bounds: tuple[float, float]) -> str:
    """Say what the estimates are."""
    if kind == RATE:
        return "percentages" if bounds == _PERCENTAGES else "rates"
    return "positive values" if kind == POSITIVE else "values of either sign"
