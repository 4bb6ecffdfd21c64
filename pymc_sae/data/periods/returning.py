"""Clusters and units that are sampled in more than one period."""

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, sum_by
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.periods import (
    JUMP_STANDARD_ERRORS,
    LEAST_LASTING_CLUSTER_SHARE,
    MANY_RETURNING_UNITS_SHARE,
)
from pymc_sae.data.regression.basis import ridge
from pymc_sae.data.regression.robust import winsorised
from pymc_sae.data.survey import Survey
from pymc_sae.tables.compound import combinations, first_rows
from pymc_sae.tables.labels import JOINT


def _codes_seem_reused(survey: Survey) -> bool:
    """Tell whether a cluster's units are clearly more alike within a period than across periods."""
    units = survey.units
    assert units.cluster is not None and survey.periods is not None
    y = winsorised(units.y)
    residuals = y - units.x @ ridge(units.x, y)
    place = survey.periods.place_of_area[units.area]
    for group in (survey.periods.of_area[units.area], place):
        residuals -= (np.bincount(group, residuals) / np.bincount(group).clip(1))[group]

    unit_cluster = units.cluster
    visit = combinations(unit_cluster, units.area)
    cluster = unit_cluster[first_rows(visit)]
    n_clusters = int(cluster.max()) + 1

    def over_pairs(values: Floats) -> tuple[Floats, Floats]:
        """Sum each cluster's products of two units in one visit, and of two in different ones."""
        squared_totals = sum_by(cluster, np.bincount(visit, values) ** 2, n_clusters)
        within = squared_totals - sum_by(unit_cluster, values**2, n_clusters)
        return within, sum_by(unit_cluster, values, n_clusters) ** 2 - squared_totals

    within, across = over_pairs(residuals)
    n_within, n_across = over_pairs(np.ones(len(y)))
    is_usable = (n_within > 0) & (n_across > 0)
    if is_usable.sum() < 2:
        return False
    # In a cluster that returns, both are on average the variance of the clusters' effects.
    covariance_within = within[is_usable] / n_within[is_usable]
    shortfall = (
        LEAST_LASTING_CLUSTER_SHARE * covariance_within - across[is_usable] / n_across[is_usable]
    )
    standard_error = shortfall.std(ddof=1) / np.sqrt(len(shortfall))
    return bool(shortfall.mean() > JUMP_STANDARD_ERRORS * standard_error)


def notice_returning(survey: Survey) -> None:
    """Warn where the data and ``cluster=`` seem to disagree on who was seen again."""
    if survey.periods is None:
        return
    key = survey.units.key
    if survey.clusters is None:
        returning_share = 0.0 if key is None else pd.Index(key).duplicated(keep=False).mean()
        if key is not None and returning_share > MANY_RETURNING_UNITS_SHARE:
            notify(
                f"{returning_share:.0%} of the sample's rows are of a unit that was sampled in "
                "another period too. They are taken as independent, which makes the intervals too "
                f"short for levels and too long for changes. Pass cluster={quoted(key.name)}."
            )
    elif _codes_seem_reused(survey):
        columns = survey.design["cluster"]
        notify(
            f"A code of {quoted(JOINT.join(columns))} is taken to be the same cluster in every "
            "period, but its units are much less alike across periods than within one. If the "
            "codes restart in each period, the intervals will be too short. Say so with "
            f"cluster={[survey.periods.column, *survey.design['area'], *columns]}."
        )
