"""Warnings about a table of direct estimates that can be read, but is probably not as meant."""

import re
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import figure, listing, quoted
from pymc_sae.constants.area_tables import (
    FEWEST_ERRORS_FOR_A_PATTERN,
    FEWEST_ROWS_FOR_A_TOTAL,
    LEAST_ERROR_OVER_SPREAD,
    LEAST_PLAUSIBLE_DESIGN_EFFECT,
    MOST_ERROR_OVER_SPREAD,
    MOST_PLAUSIBLE_DESIGN_EFFECT,
    ORDINARY_ERRORS_OVER_SPREAD,
    TOTAL_OF_OTHERS_TOLERANCE,
    TOTALS_LIKE_CORRELATION,
    TOTALS_LIKE_SLOPE_DISTANCE,
    VARIANCE_LIKE_SLOPE,
    VARIANCE_LIKE_SLOPE_ERRORS,
)
from pymc_sae.data.area_level.table import RATE, AreaTable, Published
from pymc_sae.data.population.area_means import is_named_as_total

# The words in a column's name that say what it holds.
_MEANINGS = {
    "variances": {"var", "variance", "variances", "vardir", "mse", "psi"},
    "standard errors": {"se", "sd", "stderr", "sterr", "ste"},
    "margins of error": {"moe", "margin"},
    "relative errors": {"cv", "rse"},
}
_REMEDIES = {
    "variances": "If so, give it as variance=.",
    "standard errors": "If so, give it as se=.",
    "margins of error": "If so, divide them by 1.645 for 90% intervals, or by 1.96 for 95%.",
    "relative errors": "If so, multiply them by the estimates, and give the result as se=.",
}


def notice_row_of_totals(labels: list[Any], counts: list[Floats], title: str) -> None:
    """Warn of a row that is named as a total, or whose size or sample is that of all the others."""
    is_total = np.array([is_named_as_total(label) for label in labels])
    for values in counts:
        if np.count_nonzero(values > 0) >= FEWEST_ROWS_FOR_A_TOTAL:
            others = np.nansum(values) - values
            is_total |= np.abs(values - others) <= TOTAL_OF_OTHERS_TOLERANCE * values
    if is_total.any():
        notify(
            f"The area {listing(labels[row] for row in np.flatnonzero(is_total))} in {title} looks "
            "like a row of totals. If it is, remove it: the model would count its data twice, and "
            "totals, benchmarks and overall figures would be wrong."
        )


def _meaning_of_name(column: str) -> str | None:
    words = set(re.findall(r"[a-z]+", column.lower()))
    meanings = [meaning for meaning, names in _MEANINGS.items() if words & names]
    return meanings[0] if len(meanings) == 1 else None


def _implied_design_effect(table: AreaTable, published: Published, ceiling: float) -> float:
    """Return rates' typical design effect, or NaN if the table does not tell it."""
    rate = published.estimate / ceiling
    is_used = published.has_usable_se & (rate > 0) & (rate < 1) & (table.n > 0)
    if table.kind != RATE or not is_used.any():
        return np.nan
    variance = (published.se[is_used] / ceiling) ** 2
    return float(np.median(table.n[is_used] * variance / (rate * (1 - rate))[is_used]))


def _falls_like_a_variance(published: Published, n: Floats) -> bool:
    """Tell whether the errors fall as 1 / n, given the size of the estimates."""
    is_used = published.has_usable_se & (n > 0) & (published.estimate != 0)
    if is_used.sum() < 2 * FEWEST_ERRORS_FOR_A_PATTERN or not np.ptp(n[is_used]):
        return False
    log_se = np.log(published.se[is_used])
    log_magnitude = np.log(np.abs(published.estimate[is_used]))
    x = np.column_stack([np.log(n[is_used]), log_magnitude, np.ones(len(log_se))])
    inverse = np.linalg.pinv(x)
    coefficients = inverse @ log_se
    residual_sd = np.std(log_se - x @ coefficients, ddof=x.shape[1])
    slope = coefficients[0]
    slope_se = residual_sd * np.linalg.norm(inverse[0])
    is_clear = slope < -0.5 - VARIANCE_LIKE_SLOPE_ERRORS * slope_se
    return bool(slope < VARIANCE_LIKE_SLOPE and is_clear)


def _misfit(table: AreaTable, published: Published, ceiling: float) -> str:
    """Say how the standard errors' size does not suit the estimates, or return ""."""
    typical_se = float(np.median(published.se[published.has_usable_se]))
    spread = float(np.nanstd(published.estimate, ddof=1))
    comparison = (
        f"A typical standard error is then {figure(typical_se)}, and the estimates' SD is "
        f"{figure(spread)}."
    )
    design_effect = _implied_design_effect(table, published, ceiling)
    if (
        design_effect < LEAST_PLAUSIBLE_DESIGN_EFFECT
        or design_effect > MOST_PLAUSIBLE_DESIGN_EFFECT
    ):
        return (
            f"That implies a design effect of {figure(design_effect)}, unless the estimates are no "
            'shares, and have kind="positive".'
        )
    if published.has_estimate.sum() < FEWEST_ERRORS_FOR_A_PATTERN or not spread:
        return ""
    if typical_se > MOST_ERROR_OVER_SPREAD * spread:
        return f"{comparison} Estimates cannot differ by much less than their errors."
    if table.columns["se"] is None or not np.isnan(design_effect):
        return ""
    if _falls_like_a_variance(published, table.n):
        return "It falls in proportion to the sample size, as a variance does."
    least, most = ORDINARY_ERRORS_OVER_SPREAD
    root_is_ordinary = least < np.sqrt(typical_se) / spread < most
    if typical_se < LEAST_ERROR_OVER_SPREAD * spread and root_is_ordinary:
        return f"{comparison} Its square root would be an ordinary standard error."
    return ""


def notice_doubtful_errors(table: AreaTable, ceiling: float) -> None:
    """Warn if the standard errors may be variances, or the reverse, or in other units."""
    published = table.published
    assert published is not None
    is_se = table.columns["se"] is not None
    column = str(table.columns["se" if is_se else "variance"])
    taken_as, other = "standard errors", "variances"
    if not is_se:
        taken_as, other = other, taken_as
    subject = f"Column {quoted(column)} is taken to hold {taken_as}"
    named_as = _meaning_of_name(column)
    if named_as not in (None, taken_as):
        notify(f"{subject}, but its name suggests {named_as}. {_REMEDIES[str(named_as)]}")
        return
    misfit = _misfit(table, published, ceiling) if published.has_usable_se.any() else ""
    if misfit:
        notify(
            f"{subject}. {misfit} It may hold {other}. {_REMEDIES[other]} Check too that it is in "
            "the estimates' units, as with percentages."
        )


def notice_totals_as_estimates(published: Published, sizes: Floats, column: str) -> None:
    """Warn of estimates that grow in proportion to their areas, as totals do and means do not."""
    is_used = (published.estimate > 0) & (sizes > 0)
    if is_used.sum() < 2 * FEWEST_ERRORS_FOR_A_PATTERN:
        return
    covariance = np.cov(np.log(sizes[is_used]), np.log(published.estimate[is_used]))
    if not covariance.diagonal().all():
        return
    slope = covariance[0, 1] / covariance[0, 0]
    correlation = covariance[0, 1] / np.sqrt(covariance.diagonal().prod())
    if correlation > TOTALS_LIKE_CORRELATION and abs(slope - 1) < TOTALS_LIKE_SLOPE_DISTANCE:
        notify(
            f"The estimates in {quoted(column)} grow in proportion to the areas' sizes, as totals "
            "do. They are taken for means, so groups would average them. If they are totals, "
            'divide them and their standard errors by the sizes, and estimate "total".'
        )
