"""Judging the ranks of simulation-based calibration."""

import numpy as np
from scipy import stats

KEPT = 99  # draws, among which each true value is ranked
LEVEL = 0.001


def least_p_value(ranks):
    """Of uniformity, over the quantities in the columns, times their number."""
    smoothed = (np.array(ranks) + np.random.default_rng(0).random(np.shape(ranks))) / (KEPT + 1)
    return min(
        min(stats.kstest(column, "uniform").pvalue for column in smoothed.T) * smoothed.shape[1], 1
    )
