"""Shares, rates, and indicators of poverty and inequality, to pass as ``target``.

Any function ``f(y, weights) -> float`` serves as a target too.
"""

from pymc_sae.estimation.targets.indicator_makers import (
    Indicator,
    MedianLine,
    atkinson,
    gini,
    mean_log_deviation,
    of_median,
    per_exposure,
    poverty_gap,
    poverty_rate,
    poverty_severity,
    quantile,
    quintile_share,
    share,
    standard,
    theil,
)

__all__ = [
    "Indicator",
    "MedianLine",
    "atkinson",
    "gini",
    "mean_log_deviation",
    "of_median",
    "per_exposure",
    "poverty_gap",
    "poverty_rate",
    "poverty_severity",
    "quantile",
    "quintile_share",
    "share",
    "standard",
    "theil",
]
