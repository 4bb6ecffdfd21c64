"""The arithmetic of each indicator, on known values. Arrays have one column a unit."""

from collections.abc import Sequence

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats

EXCESS = "excess"  # over a line; the verdict asks for it
POVERTY = ("poverty_rate", "poverty_gap", "poverty_severity")
# Weighted means of one value a unit. The compiled sums know each by its position here.
AVERAGES = ("mean", *POVERTY, EXCESS, "log", "y_log_y", "power")
RATIOS = ("gini", "quintile_share")  # each divides by a total, which must be positive
OF_AVERAGES = ("theil", "mean_log_deviation", "atkinson")


def unit_values(kind: str, argument: Floats | float, y: Floats) -> Floats:
    """Give the values whose weighted mean is one of `AVERAGES`."""
    with np.errstate(divide="ignore", invalid="ignore"):
        match kind:
            case "poverty_rate":
                return (y < argument).astype(float)
            case "poverty_gap" | "poverty_severity":
                return np.maximum(1 - y / argument, 0) ** POVERTY.index(kind)
            case "excess":
                return np.maximum(y - argument, 0)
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
    mean, other = averages
    with np.errstate(divide="ignore", invalid="ignore"):
        if kind == "theil":
            return other / mean - np.log(mean)
        if kind == "mean_log_deviation":
            return np.log(mean) - other
        other = np.where(np.isfinite(other), other, np.nan)
        return 1 - (np.exp(other) if epsilon == 1 else other ** (1 / (1 - epsilon))) / mean


def _ratio(numerator: Floats, total: Floats) -> Floats:
    """Divide by a total. As that falls to 0 the ratio grows without bound, and stays there."""
    return np.where(total <= 0, np.inf, numerator / total)


def of_sorted(kind: str, q: float, y: Floats, weights: Floats) -> Floats:
    """Compute a Gini, a quintile share or the ``q`` quantile of each row."""
    if np.ptp(weights) == 0:
        y, weights = np.sort(y, axis=-1), np.ones((1, len(weights)))
    else:
        order = np.argsort(y, axis=-1)
        y, weights = np.take_along_axis(y, order, axis=-1), weights[order]
    below = np.cumsum(weights, axis=-1)
    mass = below[:, -1:]
    with np.errstate(invalid="ignore", divide="ignore"):
        if kind == "gini":
            shares = weights * y
            differences = (shares * ((2 * below - weights) / mass - 1)).sum(axis=-1)
            return _ratio(differences, shares.sum(axis=-1))
        if kind == "quintile_share":  # a unit on a border counts in part
            top = np.clip(below - 0.8 * mass, 0, weights)
            bottom = np.clip(0.2 * mass - (below - weights), 0, weights)
            return _ratio((top * y).sum(axis=-1), (bottom * y).sum(axis=-1))
    ends = ((below < q * mass * (1 + slack)).sum(axis=-1) for slack in (-1e-12, 1e-12))
    low, high = (y[np.arange(len(y)), np.minimum(end, y.shape[1] - 1)] for end in ends)
    return (low + high) / 2
