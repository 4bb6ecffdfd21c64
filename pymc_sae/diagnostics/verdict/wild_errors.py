"""Telling a few wild errors from the tail of a wide normal. This drops nothing."""

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.constants.response import USUAL_CUT
from pymc_sae.constants.verdict import (
    SMALL_SAMPLE_WILD_LIMIT,
    UNITS_PER_WILD_ERROR,
    WILD_ERROR_RATIO,
    WILD_GAP_LEVEL,
)
from pymc_sae.sampling.run import Run


def _gap_p_values(sizes: Floats) -> Floats:
    """Give the p-value of each gap between descending sizes, judged by the gaps below it.

    In a normal tail the k-th gap between squares, times k, is about exponential with one scale.
    """
    gaps = -np.diff(sizes**2) * np.arange(1, len(sizes))
    sum_below = np.cumsum(gaps[::-1])[::-1] - gaps
    n_below = np.arange(len(gaps))[::-1]
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray((1 + gaps / sum_below) ** -n_below)


def wild_rows(rows: Ints, sizes: Floats) -> Ints:
    """Find a few errors beyond the cut that stand apart from the rest, the largest first.

    ``sizes`` are in robust SDs.
    """
    order = np.argsort(-sizes)
    descending = sizes[order]
    is_beyond_cut = descending > USUAL_CUT
    is_above_gap = is_beyond_cut[:-1] & (descending[:-1] > WILD_ERROR_RATIO * descending[1:])

    p_values = _gap_p_values(np.append(descending[is_beyond_cut], USUAL_CUT))
    ranks = np.arange(1, len(p_values) + 1)
    levels = WILD_GAP_LEVEL / (ranks * (ranks + 1))  # over all ranks these sum to the level
    is_above_gap[: len(p_values)] |= p_values < levels

    most_wild = max(SMALL_SAMPLE_WILD_LIMIT, len(sizes) // UNITS_PER_WILD_ERROR) - 1
    gap_positions = np.flatnonzero(is_above_gap[:most_wild])
    n_wild = gap_positions[-1] + 1 if len(gap_positions) else 0
    return rows[order[:n_wild]]


def typical_errors(run: Run) -> Floats:
    """Give the errors at the posterior mean of every coefficient."""
    if "typical errors" not in run.memo:
        with single_threaded_blas:
            run.memo["typical errors"] = run.samples[0].fitted_rows(run.draws.mean_of).errors[0]
    return run.memo["typical errors"]
