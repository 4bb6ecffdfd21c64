"""Targets that have no value in some groups. Those get no estimate, and the others stand."""

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.publication import MOST_EMPTY_DENOMINATOR_SHARE, MOST_INFINITE_SHARE
from pymc_sae.estimation.targets.measures import OF_AVERAGES, PER_EXPOSURE, RATIOS
from pymc_sae.estimation.targets.target import Target


def why_undefined(target: Target) -> str:
    """Say what a target needs, in a sentence that starts with its name."""
    if target.relative:
        return "needs a line above 0, and the population's median is 0 or negative."
    if target.is_share_of_some:
        return "needs someone in its denominator, and there may be nobody. Use larger groups."
    if target.kind == PER_EXPOSURE:
        return "needs some exposure, and there is none."
    if target.kind == "quintile_share":
        return "needs positive values, or at least a bottom fifth that sums to more than 0."
    if target.kind == "gini":
        return "needs a finite mean above 0."
    if target.kind in OF_AVERAGES:
        return (
            "needs positive values, and some units have or are predicted to have 0 or less. Use a "
            "log response with no shift, or the Gini."
        )
    return (
        "is infinite in some draws, as Box-Cox with a negative power can make it. Use a log "
        "response, or a rate or a quantile."
    )


def blank_where_undefined(target: Target, values: Floats) -> Floats:
    """Return (draw, group) values with NaN throughout each group where the target is undefined.

    A share may stay NaN in a few draws, in which nobody is in its denominator.
    """
    is_finite = np.isfinite(values)
    if target.function is not None or is_finite.all():
        return values
    if target.is_share_of_some:
        is_often_empty = np.isnan(values).mean(axis=0) > MOST_EMPTY_DENOMINATOR_SHARE
        return np.where(is_often_empty, np.nan, values)
    allowed_share = MOST_INFINITE_SHARE if target.kind in RATIOS else 0
    is_undefined = ((~is_finite).mean(axis=0) > allowed_share) | np.isnan(values).any(axis=0)
    return np.where(is_undefined, np.nan, values)
