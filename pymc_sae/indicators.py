"""Indicators of poverty and inequality, to pass as ``target``.

Any function ``f(y, weights) -> float`` serves as a target too.
"""

from pymc_sae.estimation.targets import Indicator, gini, poverty_gap, poverty_rate, quantile

__all__ = ["Indicator", "gini", "poverty_gap", "poverty_rate", "quantile"]
