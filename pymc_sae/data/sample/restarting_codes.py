"""Cluster codes that seem to restart in each area, but may name clusters that cross areas."""

from typing import TYPE_CHECKING

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import figure, quoted
from pymc_sae.constants.data_checks import (
    DECISIVE_SE_RATIO,
    NEGLIGIBLE_SE_RATIO,
    OTHER_READING_LEVEL,
)
from pymc_sae.data.regression.robust import winsorised
from pymc_sae.data.sample.reading import Sample
from pymc_sae.data.sample.variance import FirstStage
from pymc_sae.tables.compound import first_rows
from pymc_sae.tables.labels import JOINT

if TYPE_CHECKING:
    from pymc_sae.data.sample.design import DesignColumns


def _variance_of_mean(sample: Sample, stratum: Ints, psu: Ints) -> tuple[float, int]:
    """Return the design variance of the overall mean response, and its degrees of freedom."""
    values = winsorised(sample.raw)  # one wild value would make any two designs agree
    weights = np.ones(len(values)) if sample.weight is None else sample.weight
    scores = weights * (values - np.average(values, weights=weights)) / weights.sum()
    stage = FirstStage(stratum, psu, np.bincount(stratum[first_rows(psu)]))
    one_group = np.zeros(len(values), dtype=np.int64)
    variance = float(stage.variance(scores, one_group, 1)[0])
    df = int(stage.degrees_of_freedom(one_group, 1)[0])
    return variance, df


def notice_other_reading(
    sample: Sample,
    columns: "DesignColumns",
    stratum: Ints,
    psu_within_areas: Ints,
    psu_across_areas: Ints,
) -> None:
    """Warn if codes that seem to restart in each area behave like clusters that cross areas.

    The codes cannot tell. But if they do restart, pooling those alike changes no variance.
    """
    assumed_variance, _ = _variance_of_mean(sample, stratum, psu_within_areas)
    other_variance, df = _variance_of_mean(sample, stratum, psu_across_areas)
    if df < 1 or not other_variance > assumed_variance:
        return
    chance_ratio = special.chdtri(df, OTHER_READING_LEVEL) / df
    critical_ratio = np.clip(chance_ratio, NEGLIGIBLE_SE_RATIO**2, DECISIVE_SE_RATIO**2)
    if other_variance > assumed_variance * critical_ratio:
        assumed_se = np.sqrt(assumed_variance)
        other_se = np.sqrt(other_variance)
        in_areas = list(dict.fromkeys(columns.area + columns.strata + columns.cluster))
        in_strata = list(dict.fromkeys(columns.strata + columns.cluster))
        notify(
            f"The codes of {quoted(JOINT.join(columns.cluster))} can be read in two ways. They are "
            "taken to restart in each area, which gives the overall mean a standard error of about "
            f"{figure(assumed_se)}. If one code in several areas is one cluster, it is about "
            f"{figure(other_se)}. Say which is right with cluster={in_areas} for the first, "
            f"or cluster={in_strata} for the second."
        )
