"""Telling a few wild errors from the tail of a wide normal. This drops nothing."""

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.data.response.mistakes import USUAL_CUT
from pymc_sae.sampling.run import Run

_APART = 2.2  # wild errors are this many times the next largest,
_CHANCE = 0.01  # or further above it than a normal tail's would be but for this chance


def _chances(sizes: Floats) -> Floats:
    """Give the chance of each gap between falling sizes, from the gaps below it.

    In a normal tail the k-th gap between squares, times k, is about exponential with one scale.
    """
    gaps = -np.diff(sizes**2) * np.arange(1, len(sizes))
    below = np.cumsum(gaps[::-1])[::-1] - gaps
    with np.errstate(divide="ignore", invalid="ignore"):
        return np.asarray((1 + gaps / below) ** -np.arange(len(gaps))[::-1])


def wild_rows(rows: Ints, sizes: Floats) -> Ints:
    """Find a few errors beyond the cut that stand apart from the rest, the largest first.

    ``sizes`` are in robust SDs.
    """
    order, most = np.argsort(-sizes), max(4, len(sizes) // 50) - 1
    falling = sizes[order]
    apart = (falling[:-1] > USUAL_CUT) & (falling[:-1] > _APART * falling[1:])
    chances = _chances(np.append(falling[falling > USUAL_CUT], USUAL_CUT))
    ranks = np.arange(1, len(chances) + 1)
    apart[: len(chances)] |= chances < _CHANCE / (ranks * (ranks + 1))  # which sum to _CHANCE
    return rows[order[: np.flatnonzero(apart[:most]).max(initial=-1) + 1]]


def typical_errors(run: Run) -> Floats:
    """Give the errors at the posterior mean of every coefficient."""
    if "typical errors" not in run.memo:
        with single_threaded_blas:
            run.memo["typical errors"] = run.samples[0].units(run.draws.mean_of).errors[0]
    return run.memo["typical errors"]
