"""`Check`: one test of a fitted model, and the p-values that the tests share."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.verdict import CHECK_LEVEL


class Check(NamedTuple):
    """One test, and what to say if it fails."""

    z: float
    p_value: float
    seen: str
    effect: str
    advice: str
    units: str = ""  # what it says of single units
    subject: int = 0  # the area or unit that is worst
    along: Any = None  # the values that the residuals curve against
    log_width_error: float = 0.0  # of an interval, if the test measures that
    shift: float = 0.0  # of an estimate, in its standard errors, if the test measures that
    part: int = 0  # which of the `part_runs` it is about


def two_sided_p(z: float, n_tests: int = 1) -> float:
    """Give a normal score's two-sided p-value, with Bonferroni's allowance for several tests."""
    return min(2 * n_tests * float(special.ndtr(-abs(z))), 1.0)


def extremes(z: Floats, labels: pd.Index) -> tuple[int, float, pd.Index]:
    """Find the largest of many normal scores, its p-value, and the labels of those that fail."""
    order = np.argsort(-np.abs(z))
    worst = int(order[0])
    limit = -special.ndtri(CHECK_LEVEL / (2 * len(z)))
    failing = order[np.abs(z[order]) > limit]
    return worst, two_sided_p(z[worst], len(z)), labels[failing]
