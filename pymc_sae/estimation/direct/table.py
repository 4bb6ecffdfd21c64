"""The table of direct estimates: their intervals, CVs and design effects."""

from dataclasses import replace
from functools import singledispatch

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import (
    Bools,
    Floats,
    Ints,
)
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.constants.publication import ZERO_SD_TOLERANCE
from pymc_sae.data.area_level.table import DirectEstimates
from pymc_sae.data.observations import Observations, UnitSample
from pymc_sae.data.response.values import two_values
from pymc_sae.data.sample.variance import FirstStage
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct.from_areas import table_from_areas
from pymc_sae.estimation.direct.from_units import domain_sizes, estimate_groups, sampled_clusters
from pymc_sae.estimation.direct.intervals import korn_graubard, t_quantile
from pymc_sae.estimation.direct.weights import target_weights
from pymc_sae.estimation.grouping import Grouping, require_sizes
from pymc_sae.estimation.results.ranks import Standings
from pymc_sae.estimation.results.record import TableRecord
from pymc_sae.estimation.results.summaries import add_weighted_population, estimates_table
from pymc_sae.estimation.targets.for_data import target_for_data
from pymc_sae.estimation.targets.measures import NUMBER, SHARE
from pymc_sae.estimation.targets.moments import require_log_response
from pymc_sae.estimation.targets.target import MEDIAN, Target
from pymc_sae.estimation.targets.undefined import why_undefined


def _blank_undefined(
    data: Survey, target: Target, groups: Grouping, estimate: Floats, sd: Floats
) -> tuple[Floats, Floats]:
    """Return the estimates and SDs with NaN where the target has no value, and warn of those."""
    if target.relative:
        median = MEDIAN.evaluate(data.units.raw[None], target_weights(data))[0]
        if not median > 0:
            estimate = np.full(len(estimate), np.nan)
    is_undefined = ~np.isfinite(estimate) & (groups.n > 0)
    if target.function is not None or not is_undefined.any():
        return estimate, sd
    notify(
        f"{listing(groups.labels[is_undefined])} got no direct estimate, since "
        f"{quoted(target.name)} {why_undefined(target)}"
    )
    return np.where(is_undefined, np.nan, estimate), np.where(is_undefined, np.nan, sd)


def _interval_for_zero_sd(
    data: Survey, target: Target, estimate: Floats, n: Ints, df: Ints, ci_prob: float
) -> tuple[Floats, Floats]:
    """Return Korn and Graubard's interval for a rate or what a rate bounds, and otherwise NaN."""
    y = data.units.raw
    binary_levels = two_values(y) if target.kind in ("mean", "total") else None
    low, high = binary_levels or (0, 1)
    rate = np.clip((estimate - low) / (high - low), 0, 1)
    lower, upper = korn_graubard(rate, n, df, ci_prob)
    if target.kind in ("poverty_gap", "poverty_severity"):
        # Neither is more than the poverty rate, which is 0 when they are.
        has_interval: Bools | bool = (estimate == 0) & (y.min() >= 0)
    else:
        has_interval = target.kind in ("poverty_rate", SHARE, NUMBER) or binary_levels is not None
    width = np.where(has_interval, high - low, np.nan)
    return low + width * lower, low + width * upper


def _interval_bounds(data: Survey, target: Target) -> tuple[float, float]:
    """Return the range that a t interval is held to. An ordinary mean's is left as R has it."""
    if target.kind in ("mean", "total", "quantile"):
        return data.bounds
    if target.kind == "theta" and data.response.kind == "identity":
        return data.bounds
    return target.bounds(data.units.raw.min(), np.inf)


def _summary_in_target_units(
    data: Survey, target: Target, groups: Grouping, summary: dict[str, Floats]
) -> dict[str, Floats]:
    """Turn a summary of means into one of totals, or of mean logs into one of geometric means."""
    if target.is_total:
        require_sizes(data, "A total")
        return {name: column * groups.mass for name, column in summary.items()}
    if target.kind == "geometric_mean":
        require_log_response(data)
        converted = {
            name: data.response.inverse(summary[name]) for name in ("estimate", "lower", "upper")
        }
        converted["sd"] = summary["sd"] * np.exp(summary["estimate"])  # the delta method
        return converted
    return summary


@singledispatch
def direct_table_of(
    observations: Observations,
    data: Survey,
    target: Target,
    groups: Grouping,
    ci_prob: float,
    standings: Standings | None,
) -> pd.DataFrame:
    """Make the table of direct estimates. Each kind of observation registers its way."""
    raise DataError("These data give no direct estimates.")


def _with_each_periods_line(
    data: Survey, target: Target, groups: Grouping, ci_prob: float, standings: Standings | None
) -> pd.DataFrame:
    """Estimate each period from its units alone, since a relative line follows its own median."""
    assert data.periods is not None and groups.period is not None
    period = data.periods.of_area[data.units.area]
    tables = []
    for position in data.periods.surveyed:
        of_period = data.without_rows(np.flatnonzero(period != position))
        of_sample = None if groups.of_sample is None else groups.of_sample[period == position]
        sampled = replace(groups, n=groups.n * (groups.period == position), of_sample=of_sample)
        table = direct_table_of(of_period.units, of_period, target, sampled, ci_prob, standings)
        tables.append(table)
    # Any of the tables has a forecast's rows, which are blank.
    source = np.searchsorted(data.periods.surveyed, groups.period).clip(max=len(tables) - 1)
    return pd.concat(tables).iloc[source * len(source) + np.arange(len(source))]


def direct_table(
    data: Survey,
    target: Target,
    groups: Grouping,
    ci_prob: float,
    standings: Standings | None = None,
) -> pd.DataFrame:
    """Make the table of direct estimates, from whatever was observed."""
    target = target_for_data(data, target)
    if target.relative and data.periods is not None:
        return _with_each_periods_line(data, target, groups, ci_prob, standings)
    return direct_table_of(data.observations, data, target, groups, ci_prob, standings)


@direct_table_of.register
def _from_sampled_units(
    units: UnitSample,
    data: Survey,
    target: Target,
    groups: Grouping,
    ci_prob: float,
    standings: Standings | None,
) -> pd.DataFrame:
    stage = FirstStage.of(units)
    with np.errstate(invalid="ignore"):
        estimate, sd, srs_variance = estimate_groups(data, stage, target, groups)
    estimate, sd = _blank_undefined(data, target, groups, estimate, sd)
    n, n_psus, df = domain_sizes(data, stage, target, groups)
    sd = np.where(n_psus > 1, sd, np.nan)
    # Unless every unit was seen, an SD of 0 means only that the sampled ones happened to agree.
    is_enumerated = groups.n >= groups.size
    is_zero_by_chance = (sd <= ZERO_SD_TOLERANCE * np.abs(estimate)) & ~is_enumerated

    half_width = sd * t_quantile(df, ci_prob)
    t_interval = [estimate - half_width, estimate + half_width]
    rate_interval = _interval_for_zero_sd(data, target, estimate, n, df, ci_prob)
    interval = np.where(is_zero_by_chance, rate_interval, t_interval)
    lower, upper = np.clip(interval, *_interval_bounds(data, target))

    summary = {"estimate": estimate, "sd": sd, "lower": lower, "upper": upper}
    summary = _summary_in_target_units(data, target, groups, summary)
    summary["median"] = summary["estimate"]
    table = estimates_table(replace(groups, n=n), summary)
    # With as many strata as clusters, the SD is only the contrast between strata.
    has_no_df = (df < 1) & ~is_enumerated
    table["cv"] = table["cv"].mask(is_zero_by_chance | has_no_df)
    scales = {}
    if target.kind == "theta" and data.response.kind != "identity":
        table["cv"] = np.nan
        scales[target.name] = data.response.written
    if srs_variance is not None:
        with np.errstate(invalid="ignore", divide="ignore"):
            table["deff"] = np.where(is_zero_by_chance, np.nan, sd**2 / srs_variance)
    add_weighted_population(table, data, groups)
    if standings is not None:
        standings.add_from_errors(table, df, is_enumerated, ci_prob, groups.period)
    if stage is not None and units.psu is not None:
        table["clusters"] = sampled_clusters(data, stage, target, groups)
    levels = list(groups.labels.names)
    record = TableRecord(target.name, ci_prob, scales=scales, direct_from=data.digest, by=levels)
    return record.attach(table)


@direct_table_of.register
def _from_direct_estimates(
    rows: DirectEstimates,
    data: Survey,
    target: Target,
    groups: Grouping,
    ci_prob: float,
    standings: Standings | None,
) -> pd.DataFrame:
    table = table_from_areas(data, target, groups, ci_prob, standings)
    levels = list(groups.labels.names)
    return TableRecord(target.name, ci_prob, direct_from=data.digest, by=levels).attach(table)
