"""The arithmetic of each indicator, on known values. Arrays have one column a unit."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.publication import QUANTILE_JUMP_TOLERANCE

EXCESS = "excess"  # over a line; the verdict asks for it
EQUAL = "equal"  # to one value of a discrete response
POVERTY = ("poverty_rate", "poverty_gap", "poverty_severity")
SHARE = "share"  # of the units that have certain values
NUMBER = "number"  # of those units
PER_EXPOSURE = "per_exposure"
SHOWN_AS_PERCENTAGES = ("poverty_rate", "poverty_gap", SHARE)
# Weighted means of one value a unit. The compiled sums know each by its position here.
AVERAGES = ("mean", *POVERTY, EXCESS, "log", "y_log_y", "power", EQUAL)
RATIOS = ("gini", "quintile_share")  # each divides by a total, which must be positive
OF_AVERAGES = ("theil", "mean_log_deviation", "atkinson")


def unit_values(kind: str, argument: Floats | float, y: Floats) -> Floats:
    """Return the values whose weighted mean is one of `AVERAGES`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        match kind:
            case "poverty_rate":
                return (y < argument).astype(float)
            case "poverty_gap":
                return np.maximum(1 - y / argument, 0)
            case "poverty_severity":
                return np.maximum(1 - y / argument, 0) ** 2
            case "excess":
                return np.maximum(y - argument, 0)
            case "equal":
                return (y == argument).astype(float)
            case "log":
                return np.log(y)
            case "y_log_y":
                return special.xlogy(y, y)
            case "power":
                return np.where(y < 0, np.nan, y) ** argument
    return y


def averages_behind(kind: str, epsilon: float) -> list[tuple[str, float]]:
    """List the averages, with their arguments, that one of `OF_AVERAGES` is computed from."""
    if kind == "atkinson" and epsilon != 1:
        return [("mean", 0.0), ("power", 1 - epsilon)]
    return [("mean", 0.0), ("y_log_y" if kind == "theil" else "log", 0.0)]


def from_averages(kind: str, epsilon: float, averages: Sequence[Floats]) -> Floats:
    """Compute one of `OF_AVERAGES`."""
    mean, transformed_mean = averages  # the second is of y log y, log y or a power of y
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "theil":
            return transformed_mean / mean - np.log(mean)
        if kind == "mean_log_deviation":
            return np.log(mean) - transformed_mean
        transformed_mean = np.where(np.isfinite(transformed_mean), transformed_mean, np.nan)
        if epsilon == 1:
            generalised_mean = np.exp(transformed_mean)
        else:
            generalised_mean = transformed_mean ** (1 / (1 - epsilon))
        return 1 - generalised_mean / mean


def quotient(numerator: Floats, denominator: Floats) -> Floats:
    """Divide by a number of units or by their exposure. Where there is none, the result is NaN."""
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.where(denominator > 0, numerator / denominator, np.nan)


def _ratio(numerator: Floats, total: Floats) -> Floats:
    """Divide by a total. As that falls to 0 the ratio grows without bound, and stays there."""
    return np.where(total <= 0, np.inf, numerator / total)


def _gini(y: Floats, weights: Floats, cumulative: Floats) -> Floats:
    """Return the Gini coefficient of each sorted row."""
    total_weight = cumulative[:, -1:]
    weighted_y = weights * y
    centred_rank = (2 * cumulative - weights) / total_weight - 1  # from -1 to 1
    return _ratio((weighted_y * centred_rank).sum(axis=-1), weighted_y.sum(axis=-1))


def _quintile_share(y: Floats, weights: Floats, cumulative: Floats) -> Floats:
    """Return the quintile share ratio of each sorted row. A unit on a border counts in part."""
    total_weight = cumulative[:, -1:]
    if weights.min() < 0:  # as a replicate's may be, so that the cumulative weight also falls
        weight_in_top = np.diff(np.maximum(cumulative - 0.8 * total_weight, 0), prepend=0)
        weight_in_bottom = np.diff(np.minimum(cumulative, 0.2 * total_weight), prepend=0)
    else:
        weight_in_top = np.clip(cumulative - 0.8 * total_weight, 0, weights)
        weight_in_bottom = np.clip(0.2 * total_weight - (cumulative - weights), 0, weights)
    return _ratio((weight_in_top * y).sum(axis=-1), (weight_in_bottom * y).sum(axis=-1))


def _weighted_quantile(y: Floats, cumulative: Floats, q: float) -> Floats:
    """Return each sorted row's quantile, averaging the two values where it falls between them."""

    def first_value_reaching(weight: Floats) -> Floats:
        position = (cumulative < weight).sum(axis=-1)
        return y[np.arange(len(y)), np.minimum(position, y.shape[1] - 1)]

    weight_below = q * cumulative[:, -1:]
    low = first_value_reaching(weight_below * (1 - QUANTILE_JUMP_TOLERANCE))
    high = first_value_reaching(weight_below * (1 + QUANTILE_JUMP_TOLERANCE))
    return (low + high) / 2


def of_sorted(kind: str, q: float, y: Floats, weights: Floats) -> Floats:
    """Compute a Gini, a quintile share or the ``q`` quantile of each row, by sorting it."""
    if np.ptp(weights) == 0:  # equal weights need not follow their units
        y = np.sort(y, axis=-1)
        weights = np.ones((1, len(weights)))
    else:
        order = np.argsort(y, axis=-1)
        y = np.take_along_axis(y, order, axis=-1)
        weights = weights[order]
    cumulative = np.cumsum(weights, axis=-1)
    with np.errstate(invalid="ignore", divide="ignore"):
        if kind == "gini":
            return _gini(y, weights, cumulative)
        if kind == "quintile_share":
            return _quintile_share(y, weights, cumulative)
    if weights.min() < 0:  # the quantile is then where the cumulative weight first reaches it
        cumulative = np.minimum(np.maximum.accumulate(cumulative, axis=-1), cumulative[:, -1:])
    return _weighted_quantile(y, cumulative, q)
