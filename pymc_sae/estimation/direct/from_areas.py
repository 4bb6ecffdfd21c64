"""Direct estimates of groups, from a table of their areas' direct estimates."""

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, sum_by
from pymc_sae.constants.area_models import MISSING_DISPERSION_QUANTILE
from pymc_sae.data.area_level.table import RATE
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct.intervals import korn_graubard, t_quantile
from pymc_sae.estimation.grouping import Grouping
from pymc_sae.estimation.results.ranks import Standings
from pymc_sae.estimation.results.summaries import estimates_table, show_sample_sizes
from pymc_sae.estimation.targets.target import Target

_LARGE_DF = 1e6  # where the table does not count the sample, intervals are normal


def sampling_variances(data: Survey) -> Floats:
    """Give each estimate's reported variance. A blank one is what the others' suggest."""
    assert data.area_table is not None
    published = data.published
    variance = published.se**2
    is_usable = published.has_usable_se
    if not is_usable.any():
        return variance
    n = data.area_table.n
    for_blanks = np.full(len(n), np.quantile(variance[is_usable], MISSING_DISPERSION_QUANTILE))
    if (is_usable & (n > 0)).any():
        unit_variance = np.nanmedian((n * variance)[is_usable])
        for_blanks = np.where(n > 0, unit_variance / np.maximum(n, 1), for_blanks)
    return np.where(published.has_estimate & np.isnan(variance), for_blanks, variance)


def sampled_shares(data: Survey, groups: Grouping, purpose: str) -> Floats:
    """Give the share of each group's population that lies in areas with an estimate."""
    assert data.area_table is not None
    sampled_sizes = data.areas.size * data.area_table.is_sampled
    return sum_by(groups.whole_areas(purpose), sampled_sizes, len(groups.labels)) / groups.size


def _weighted_means(data: Survey, groups: Grouping) -> tuple[Floats, Floats]:
    """Weight the areas that have an estimate by their sizes. Their errors are independent."""
    published = data.published
    n_groups = len(groups.labels)
    group = groups.whole_areas("A table of areas")[published.has_estimate]
    sizes = np.nan_to_num(data.areas.size, nan=1.0)[published.has_estimate]
    shares = sizes / sum_by(group, sizes, n_groups)[group]
    estimate = sum_by(group, shares * published.estimate[published.has_estimate], n_groups)
    variance = sum_by(group, shares**2 * sampling_variances(data)[published.has_estimate], n_groups)
    has_estimate = np.bincount(group, minlength=n_groups) > 0
    has_se = sum_by(group, 1.0 * ~np.isnan(published.se[published.has_estimate]), n_groups) > 0
    return np.where(has_estimate, estimate, np.nan), np.where(has_se, np.sqrt(variance), np.nan)


def _sample_sizes(data: Survey, groups: Grouping) -> tuple[Floats, Floats]:
    """Give each group's sampled units, and its clusters less 1 as its degrees of freedom."""
    table = data.area_table
    assert table is not None
    group = groups.whole_areas("A table of areas")
    df = np.nan_to_num(
        sum_by(group, table.first_stage_units, len(groups.labels)) - 1, nan=_LARGE_DF
    )
    return sum_by(group, table.n, len(groups.labels)), df


def table_from_areas(
    data: Survey, target: Target, groups: Grouping, ci_prob: float, standings: Standings | None
) -> pd.DataFrame:
    """Make the table of direct estimates. An area that is a group by itself keeps its figures."""
    assert data.area_table is not None
    if target.kind == "theta" and data.response.kind != "identity":
        raise DataError('The table has no direct estimate of theta. Ask for "mean".')
    estimate, sd = _weighted_means(data, groups)
    n, df = _sample_sizes(data, groups)
    is_enumerated = n >= groups.size
    is_zero_by_chance = (sd == 0) & ~is_enumerated
    half_width = np.where(is_zero_by_chance, np.nan, sd * t_quantile(df, ci_prob))
    interval = np.array([estimate - half_width, estimate + half_width])
    if data.area_table.kind == RATE:
        ceiling = data.bounds[1]
        exact = ceiling * np.array(korn_graubard(estimate / ceiling, n, df, ci_prob))
        interval = np.where(is_zero_by_chance & (n > 0), exact, interval)
    lower, upper = np.clip(interval, *data.bounds)
    summary = {"estimate": estimate, "sd": sd, "median": estimate, "lower": lower, "upper": upper}
    if target.is_total:
        summary = {name: column * groups.size for name, column in summary.items()}
    table = estimates_table(groups, summary)
    table["cv"] = table["cv"].mask(is_zero_by_chance)
    show_sample_sizes(table, data, groups)
    if standings is not None:
        standings.add_from_errors(table, df, is_enumerated, ci_prob, groups.period)
    return table
