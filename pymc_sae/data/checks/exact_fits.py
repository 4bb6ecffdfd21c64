"""Responses that a regression can fit exactly, on which a mixture's variance would collapse."""

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae.constants.data_checks import (
    PLANE_DECIMALS,
    PLANE_FIRST_SHARE,
    PLANE_LAST_SHARE,
    PLANE_LEAST_DIFFERENCE,
    PLANE_MOST_PAIRS,
    PLANE_ROUNDS,
    PLANE_SPARE_PAIRS,
    PLANE_TOLERANCE,
    ZERO_SINGULAR_VALUE,
)


def _largest_ties(area: Ints, key: Floats | Ints) -> int:
    """Count the units beyond the first in each area's largest set of equal keys."""
    counts = pd.DataFrame({"area": area, "key": key}).value_counts(sort=False)
    return int((counts.groupby(level="area").max() - 1).sum())


def count_exact_fits(x: Floats, y: Floats, area: Ints, within: Floats, within_rank: int) -> int:
    """Count the responses that can be fitted exactly, beyond one for each area and slope.

    ``within`` holds the standardised design and then the response, less their area means.
    """
    tied_responses = _largest_ties(area, y)
    copied_rows = 0
    if tied_responses:
        row_hashes = pd.util.hash_pandas_object(pd.DataFrame(np.c_[x, y]), index=False)
        copied_rows = _largest_ties(area, row_hashes.to_numpy())
    on_a_plane = 0
    if within_rank:
        on_a_plane = _count_on_a_plane(within, area) - within_rank
    return max(copied_rows, tied_responses - within_rank, on_a_plane)


def _neighbour_differences(within: Floats, area: Ints) -> Floats:
    """Subtract rows with neighbouring responses in one area, which removes the area effects."""
    order = np.lexsort((within[:, -1], area))
    pairs = np.flatnonzero(np.diff(area[order]) == 0)
    stride = len(pairs) // PLANE_MOST_PAIRS + 1
    pairs = pairs[::stride]
    differences = within[order[pairs + 1]] - within[order[pairs]]
    covariates_differ = np.abs(differences[:, :-1]).max(axis=1) > PLANE_LEAST_DIFFERENCE
    return differences[covariates_differ]


def _count_on_a_plane(within: Floats, area: Ints) -> int:
    """Count exact fits of a sloping plane, as when most responses are copied from a covariate.

    A fit that trims ever more of the largest residuals homes in on such a plane.
    """
    differences = _neighbour_differences(within, area)
    if not len(differences):
        return 0
    dx = differences[:, :-1]
    dy = differences[:, -1]
    fewest_kept = dx.shape[1] + PLANE_SPARE_PAIRS
    kept = np.arange(len(dy))
    for share in np.geomspace(PLANE_FIRST_SHARE, PLANE_LAST_SHARE, PLANE_ROUNDS):
        slopes = np.linalg.lstsq(dx[kept], dy[kept], rcond=ZERO_SINGULAR_VALUE)[0]
        misfit = np.abs(dy - dx @ slopes)
        kept = np.argsort(misfit)[: max(int(share * len(dy)), fewest_kept)]
    if misfit[kept].max() > PLANE_TOLERANCE:
        return 0
    residuals = within[:, -1] - within[:, :-1] @ slopes
    return _largest_ties(area, np.round(residuals, PLANE_DECIMALS))
