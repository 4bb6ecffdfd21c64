"""Intervals for direct estimates."""

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats, Ints


def t_quantile(df: Ints | Floats, ci_prob: float) -> Floats:
    """Return a t interval's half-width in standard errors, on at least one degree of freedom."""
    return special.stdtrit(np.maximum(df, 1), (1 + ci_prob) / 2)


def korn_graubard(
    rate: Floats, n: Ints | Floats, df: Ints | Floats, ci_prob: float
) -> tuple[Floats, Floats]:
    """Return the interval for a rate whose standard error is 0, and so tells nothing.

    It is the exact binomial interval, on a sample size cut for the design's degrees of freedom.
    """
    effective_n = n * np.minimum(t_quantile(n - 1, ci_prob) / t_quantile(df, ci_prob), 1) ** 2
    successes = effective_n * rate
    failures = effective_n * (1 - rate)
    tail = (1 - ci_prob) / 2
    lower = np.where(successes > 0, special.betaincinv(successes, failures + 1, tail), 0.0)
    upper = np.where(failures > 0, special.betaincinv(successes + 1, failures, 1 - tail), 1.0)
    return lower, upper
