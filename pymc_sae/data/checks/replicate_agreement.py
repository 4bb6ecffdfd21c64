"""Replicate weights against the survey weight and their scale. A mismatch spoils every SD."""

import re

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import figure, listing, quoted
from pymc_sae.constants.replicate_weights import (
    LARGEST_MEAN_TOTAL_RATIO,
    LARGEST_REPLICATE_TOTAL_RATIO,
    LARGEST_SCALE_MISMATCH,
    MOST_OFF_CENTRE_SHARE,
    MULTIPLIER_MISS_RATIO,
    OFF_CENTRE_CHANCE_MULTIPLE,
)
from pymc_sae.data.sample.replicate_columns import ReplicateColumns
from pymc_sae.data.sample.replicate_weights import ReplicateWeights
from pymc_sae.errors import DataError


def _is_within(ratio: float, factor: float) -> bool:
    return 1 / factor <= ratio <= factor


def _refuse_multipliers(centre: Floats, weight: Floats, weight_name: str) -> None:
    """Refuse replicates whose mean for each unit, ``centre``, is nearer 1 than its weight."""
    miss_of_one = np.abs(centre - 1).mean()
    miss_of_weight = np.abs(centre / weight - 1).mean()
    if miss_of_one < MULTIPLIER_MISS_RATIO * min(miss_of_weight, 1):
        raise DataError(
            "The replicate weights look like multipliers, since each unit's average about 1 and "
            f"not its {quoted(weight_name)}. Multiply each column by {quoted(weight_name)}. If "
            "they are full weights that were rescaled, put them on its scale."
        )


def _refuse_other_totals(
    columns: ReplicateColumns, replicates: ReplicateWeights, weight: Floats, weight_name: str
) -> None:
    """Refuse columns that do not stand for the population that the survey weight does."""
    ratios = np.array([weights.sum() for weights in replicates.columns()]) / weight.sum()
    strays = [
        name
        for name, ratio in zip(columns.names, ratios, strict=True)
        if not _is_within(ratio, LARGEST_REPLICATE_TOTAL_RATIO)
    ]
    if 0 < len(strays) < replicates.count:
        raise DataError(
            f"The sum of {listing(strays)} is far from that of {quoted(weight_name)}, so that "
            "cannot be a replicate of it. Leave out any column that is not one. A pattern such as "
            "'REPWT[0-9]*' takes only numbered columns."
        )
    if strays or not _is_within(ratios.mean(), LARGEST_MEAN_TOTAL_RATIO):
        raise DataError(
            f"The replicate weights sum to about {figure(ratios.mean())} times what "
            f"{quoted(weight_name)} does. Name the replicates of that weight, on its scale."
        )


def _notice_copies(
    columns: ReplicateColumns, replicates: ReplicateWeights, weight: Floats, weight_name: str
) -> None:
    """Warn of a column that repeats the weight. It adds no variance, but changes a named scale."""
    copies = [
        name
        for name, weights in zip(columns.names, replicates.columns(), strict=True)
        if np.array_equal(weights, weight)
    ]
    if len(copies) == replicates.count:
        raise DataError(
            f"Every replicate weight equals {quoted(weight_name)}, so every standard error would "
            "be 0. Name the columns that hold the replicates."
        )
    # A real replicate may equal the weight too, but it is numbered from 1.
    copies = [name for name in copies if not re.search(r"[1-9]\d*$", name)]
    if copies and columns.method is not None:
        notify(
            f"The weights in {listing(copies)} equal {quoted(weight_name)}, and count among the "
            f"{replicates.count:,} replicates that decide the scale. If they are the full sample's "
            "weights, leave them out of replicate_weights=."
        )


def _notice_mismatch(
    replicates: ReplicateWeights, centre: Floats, weight: Floats, weight_name: str
) -> None:
    """Warn if the replicates are not centred on the weight, or do not vary as their scale says.

    Of independent values, the replicates give the right variance if the scaled squares of each
    weight's changes sum to its own square.
    """
    squared_changes = np.array([((each - weight) ** 2).sum() for each in replicates.columns()])
    spread = float(replicates.scales @ squared_changes)
    off_centre = replicates.scales.sum() * ((centre - weight) ** 2).sum()
    most_share = max(MOST_OFF_CENTRE_SHARE, OFF_CENTRE_CHANCE_MULTIPLE / replicates.count)
    variance_ratio = spread / float((weight**2).sum())
    if off_centre > most_share * spread:
        notify(
            f"The replicate weights are not centred on {quoted(weight_name)}, which may make "
            "direct standard errors too large. Check that they are the replicates of that weight, "
            "and not of another, such as the household's."
        )
    elif not _is_within(variance_ratio, LARGEST_SCALE_MISMATCH):
        scale = replicates.scales.mean()
        notify(
            f"The replicate weights vary as if their scale were about "
            f"{figure(scale / variance_ratio)}, but it is {figure(scale)}. Direct standard errors "
            f"may be {figure(np.sqrt(variance_ratio))} times what they should be. Check "
            "replicate_scale= against the survey's documentation, and that no column is left out."
        )


def check_replicates(
    columns: ReplicateColumns, replicates: ReplicateWeights, weight: Floats, weight_name: str
) -> None:
    """Refuse columns that cannot be replicates of the weight, and warn of doubtful ones."""
    centre = np.zeros(len(weight))
    for scale, weights in zip(replicates.scales, replicates.columns(), strict=True):
        centre += scale / replicates.scales.sum() * weights
    _refuse_multipliers(centre, weight, weight_name)
    _refuse_other_totals(columns, replicates, weight, weight_name)
    _notice_copies(columns, replicates, weight, weight_name)
    _notice_mismatch(replicates, centre, weight, weight_name)
