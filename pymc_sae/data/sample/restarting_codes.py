"""Cluster codes that seem to restart in each area, but may name clusters that cross areas."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.text import figure, notify, quoted
from pymc_sae.data.regression.robust import winsorised
from pymc_sae.data.sample.reading import Sample
from pymc_sae.data.sample.variance import FirstStage
from pymc_sae.tables.compound import first_rows
from pymc_sae.tables.labels import JOINT

if TYPE_CHECKING:
    from pymc_sae.data.sample.design import DesignColumns

# The other reading of such codes is named if its standard error is larger by more than chance at
# this level. A ratio under the first of these never matters, and one over the second always does.
_READING_LEVEL = 0.05
_SMALL_RATIO, _LARGE_RATIO = 1.1, 1.5


def _variance_of_mean(rows: Sample, stratum: Ints, psu: Ints) -> tuple[float, int]:
    """Give the design variance of the overall mean response, and its degrees of freedom."""
    values = winsorised(rows.raw)  # one wild value would make any two designs agree
    weights = np.ones(len(values)) if rows.weight is None else rows.weight
    scores = weights * (values - np.average(values, weights=weights)) / weights.sum()
    stage = FirstStage(stratum, psu, np.bincount(stratum[first_rows(psu)]))
    whole = np.zeros(len(values), dtype=np.int64)
    return float(stage.variance(scores, whole, 1)[0]), int(stage.degrees_of_freedom(whole, 1)[0])


def notice_other_reading(
    rows: Sample, columns: "DesignColumns", stratum: Ints, within_areas: Ints, across_areas: Ints
) -> None:
    """Warn if codes that seem to restart in each area behave like clusters that cross areas.

    The codes cannot tell. But if they do restart, pooling those alike changes no variance.
    """
    assumed, _ = _variance_of_mean(rows, stratum, within_areas)
    other, df = _variance_of_mean(rows, stratum, across_areas)
    if df < 1 or not other > assumed:
        return
    by_chance = special.chdtri(df, _READING_LEVEL) / df
    if other > assumed * np.clip(by_chance, _SMALL_RATIO**2, _LARGE_RATIO**2):
        in_areas = list(dict.fromkeys(columns.area + columns.strata + columns.cluster))
        in_strata = list(dict.fromkeys(columns.strata + columns.cluster))
        notify(
            f"The codes of {quoted(JOINT.join(columns.cluster))} can be read in two ways. They are "
            "taken to restart in each area, which gives the overall mean a standard error of about "
            f"{figure(np.sqrt(assumed))}. If one code in several areas is one cluster, it is about "
            f"{figure(np.sqrt(other))}. Say which is right with cluster={in_areas} for the first, "
            f"or cluster={in_strata} for the second."
        )
