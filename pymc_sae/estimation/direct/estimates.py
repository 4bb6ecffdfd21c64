"""Design-weighted estimates from each area's own units."""

from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import (
    BLOCK_VALUES,
    Bools,
    Floats,
    Ints,
    blocks,
    members,
    stream,
    sum_by,
)
from pymc_sae._runtime.present.text import listing, notify, probability, quoted, without_notices
from pymc_sae.data.prepared import SAEData, survey_of
from pymc_sae.data.response.values import two_values
from pymc_sae.data.sample.variance import FirstStage
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct.intervals import korn_graubard, t_quantile
from pymc_sae.estimation.grouping import OVERALL, By, Grouping, require_sizes, resolve_grouping
from pymc_sae.estimation.results.ranks import Standings
from pymc_sae.estimation.results.record import TableRecord, digests_by_target, stored_record
from pymc_sae.estimation.results.summaries import add_weighted_population, estimates_table
from pymc_sae.estimation.targets.measures import POVERTY
from pymc_sae.estimation.targets.moments import require_log_response
from pymc_sae.estimation.targets.poverty_lines import sample_lines
from pymc_sae.estimation.targets.reading import as_targets
from pymc_sae.estimation.targets.target import MEDIAN, Target
from pymc_sae.estimation.targets.undefined import why_undefined

_BOOTSTRAP_SAMPLES = 500
_ROUNDING = 1e-12


def direct(
    data: SAEData,
    target: Any = "mean",
    *,
    by: By = None,
    ci_prob: float = 0.9,
    threshold: float | None = None,
    ranks: bool = False,
) -> pd.DataFrame:
    """Estimate each area from its own sampled units, with no model.

    Means and rates are weighted means. Their standard errors are linearised for the weights,
    strata and clusters given to `prepare`, as in R's ``survey::svyby``. With none of the three,
    the sample is taken to be simple random within each area. A total is the mean times the known
    population size. Ginis, quantiles and functions get bootstrap standard errors, from clusters
    resampled within strata.

    Parameters
    ----------
    data : SAEData
        From `prepare`.
    target : str, Indicator, callable, or a list or dict of them
        As in `Fit.estimates`. No target needs a census here.
    by : str or OVERALL, optional
        As in `Fit.estimates`.
    ci_prob : float
        The coverage of the t intervals, which use the design's degrees of freedom.
    threshold, ranks
        As in `Fit.estimates`, from the same t distributions, taken as independent.

    Returns
    -------
    pandas.DataFrame
        With the columns of `Fit.estimates`; ``median`` repeats ``estimate``. Data with strata or
        clusters also get ``deff``, the design effect. An unsampled area has no estimate, and an
        area with one unit or one cluster has no ``sd``. Where ``sd`` is 0 by chance, as for a rate
        of 0, there is no ``cv``, and a rate has Korn and Graubard's interval. An area with no
        degrees of freedom has no ``cv`` either.
    """
    survey = survey_of(data)
    groups = resolve_grouping(survey, by)
    (targets, several), ci_prob = as_targets(target), probability("ci_prob", ci_prob)
    standings = Standings.checked(threshold, ranks, several)
    tables = {own.name: direct_table(survey, own, groups, ci_prob, standings) for own in targets}
    scales: dict[str, str] = {}
    for table in tables.values():
        scales |= stored_record(table).scales
    names = list(tables) if several else targets[0].name
    table = pd.concat(tables, names=["target"]) if several else tables[targets[0].name]
    record = TableRecord(names, ci_prob, scales=scales, direct_from=survey.digest)
    return replace(record, rows=digests_by_target(table, record)).attach(table)


def target_weights(data: Survey) -> Floats:
    """Give how much of the population each sampled unit stands for."""
    units, areas = data.units, data.areas
    weights = units.weight
    if weights is None:
        weights = np.nan_to_num(areas.size[units.area] / areas.n[units.area], nan=1.0)
    if units.mass is not None and not (units.mass > 0).all():
        raise DataError(
            "Direct estimates must be weighted as the targets are, by census_weights. Give the "
            "sample that column too, with positive values, or link it to the census with unit=."
        )
    return weights if units.mass is None else weights * units.mass


def comparable(data: Survey) -> Survey:
    """Give data on which a check can run, counting units equally if census weights are unknown."""
    if data.units.mass is None or (data.units.mass > 0).all():
        return data
    return replace(data, microdata=replace(data.units, mass=None))


def _weighted_means(
    data: Survey, stage: FirstStage | None, values: Floats, group: Ints, count: int
) -> tuple[Floats, Floats]:
    units, areas, weights = data.units, data.areas, target_weights(data)
    mass = sum_by(group, weights, count)
    with np.errstate(invalid="ignore", divide="ignore"):
        means = sum_by(group, weights * values, count) / mass
    scores = weights * (values - means[group]) / mass[group]
    if stage is not None:
        return means, np.sqrt(stage.variance(scores, group, count))
    if units.weight is not None:
        drawn = len(values) if units.drawn is None else units.drawn[0]
        return means, np.sqrt(sum_by(group, scores**2, count) * drawn / (drawn - 1))

    # Areas are strata. One with a single unit is measured against the whole group's mean.
    cells, cell = np.unique(np.c_[group, units.area], axis=0, return_inverse=True)
    n = areas.n[cells[:, 1]]
    squares, totals = sum_by(cell, scores**2, len(cells)), sum_by(cell, scores, len(cells))
    spread = np.where(
        n > 1, np.maximum(squares - totals**2 / n, 0) * n / np.maximum(n - 1, 1), squares
    )
    unsampled_share = np.nan_to_num(1 - n / areas.size[cells[:, 1]], nan=1.0)
    return means, np.sqrt(sum_by(cells[:, 0], spread * unsampled_share, count))


def _bootstrapped(data: Survey, target: Target, group: Ints, count: int) -> tuple[Floats, Floats]:
    raw, weights = data.units.raw, target_weights(data)
    estimate, sd = np.full((2, count), np.nan)
    for number, own in enumerate(members(group, count)):
        if not (n := len(own)):
            continue
        own = own[np.lexsort((weights[own], raw[own]))]
        estimate[number] = target.evaluate(raw[own][None], weights[own])[0]
        rng, replicates = np.random.default_rng(stream(0, "bootstrap", n)), []
        for block in blocks(_BOOTSTRAP_SAMPLES if n > 1 else 0, BLOCK_VALUES // n):
            picks = own[rng.integers(n, size=(block.stop - block.start, n))]
            if np.ptp(weights[own]) == 0:
                replicates += list(target.evaluate(raw[picks], weights[own]))
            else:
                replicates += [target.evaluate(raw[pick][None], weights[pick])[0] for pick in picks]
        if replicates:
            sd[number] = np.std(replicates, ddof=1) * np.sqrt(n / (n - 1))
    return estimate, sd


def _bootstrapped_by_design(
    data: Survey, stage: FirstStage, target: Target, group: Ints, count: int
) -> tuple[Floats, Floats, Floats]:
    """Give the estimates, their SDs, and their variances under simple random sampling."""
    raw, weights = data.units.raw, target_weights(data)
    estimate, sd, simple = np.full((3, count), np.nan)
    psus = stage.psus_in(group, count)
    for number, own in enumerate(members(group, count)):
        if not (n := len(own)):
            continue
        own = own[np.lexsort((stage.psu[own], weights[own], raw[own]))]
        estimate[number] = target.evaluate(raw[own][None], weights[own])[0]
        if psus[number] < 2:
            continue
        rng = np.random.default_rng(stream(0, "bootstrap", n))
        replicates = [
            target.evaluate(raw[rows][None], weights[rows] * factor)[0]
            for rows, factor in stage.resamples(own, _BOOTSTRAP_SAMPLES, rng)
        ]
        sd[number] = np.std(replicates, ddof=1)
        chances = weights[own] / weights[own].sum()
        equal = np.full(n, weights[own].mean())
        plain = []
        for block in blocks(_BOOTSTRAP_SAMPLES, BLOCK_VALUES // n):
            picks = rng.choice(own, (block.stop - block.start, n), p=chances)
            plain += list(target.evaluate(raw[picks], equal))
        simple[number] = np.var(plain, ddof=1) * n / (n - 1)
    return estimate, sd, simple


def _sd_with_a_moving_line(
    data: Survey, stage: FirstStage | None, target: Target, group: Ints, count: int
) -> Floats:
    """Resample the whole survey, since every area's line depends on its median."""
    units, weights = data.units, target_weights(data)
    order, rng = np.lexsort((weights, units.raw)), np.random.default_rng(stream(0, "bootstrap"))
    stage = stage or FirstStage(np.zeros_like(order), np.argsort(order), np.array([len(order)]))
    moments = np.zeros((3, count))
    for rows, factor in stage.resamples(order, _BOOTSTRAP_SAMPLES, rng):
        own = weights[rows] * factor
        mass = sum_by(group[rows], own, count)
        values = target.values(units.raw[rows][None], own)[0]
        means = sum_by(group[rows], own * values, count) / np.where(mass > 0, mass, 1)
        moments += np.array([mass > 0, means, means**2])
    means, squares = moments[1:] / moments[0].clip(1)
    return np.sqrt(np.maximum(squares - means**2, 0))


def _estimated(
    data: Survey, stage: FirstStage | None, target: Target, groups: Grouping
) -> tuple[Floats, Floats, Floats | None]:
    """Give the estimates, their SDs, and with a design their variances without it."""
    units, group, count = data.units, groups.of_units(data), len(groups.labels)
    if target.kind in ("theta", "geometric_mean"):
        values = units.y
    elif target.adds_up:
        values = target.values(units.raw[None], target_weights(data), sample_lines(data, target))[0]
    elif stage is None:
        return *_bootstrapped(data, target, group, count), None
    else:
        return _bootstrapped_by_design(data, stage, target, group, count)
    means, sd = _weighted_means(data, stage, values, group, count)
    if target.relative:
        sd = np.where(sd > 0, _sd_with_a_moving_line(data, stage, target, group, count), sd)
    if stage is None:
        return means, sd, None
    weights = target_weights(data)
    squares = sum_by(group, weights * (values - means[group]) ** 2, count)
    with np.errstate(invalid="ignore", divide="ignore"):
        return means, sd, squares / sum_by(group, weights, count) / (groups.n - 1)


def _ends_without_spread(
    data: Survey, target: Target, estimate: Floats, n: Ints, df: Ints, ci_prob: float
) -> tuple[Floats, Floats]:
    """Give what intervals there are for estimates whose standard error came out as 0."""
    raw = data.units.raw
    levels = two_values(raw) if target.kind in ("mean", "total") else None
    low, high = levels or (0, 1)
    lower, upper = korn_graubard(np.clip((estimate - low) / (high - low), 0, 1), n, df, ci_prob)
    if target.kind in POVERTY[1:]:  # no more than the rate, which is 0 when the gap is
        known: Bools | bool = (estimate == 0) & (raw.min() >= 0)
    else:
        known = target.kind == "poverty_rate" or levels is not None
    width = np.where(known, high - low, np.nan)
    return low + width * lower, low + width * upper


def _interval_bounds(data: Survey, target: Target) -> tuple[float, float]:
    """Give the range that a t interval is held to. An ordinary mean's is left as R has it."""
    if target.kind in ("mean", "total", "quantile"):
        return data.bounds
    if target.kind == "theta" and data.response.kind == "identity":
        return data.bounds
    return target.bounds(data.units.raw.min(), np.inf)


def direct_table(
    data: Survey,
    target: Target,
    groups: Grouping,
    ci_prob: float,
    standings: Standings | None = None,
) -> pd.DataFrame:
    """Make the table of direct estimates."""
    units, group, count = data.units, groups.of_units(data), len(groups.labels)
    stage = FirstStage.of(units)
    with np.errstate(invalid="ignore"):
        estimate, sd, simple = _estimated(data, stage, target, groups)
    if target.relative and not MEDIAN.evaluate(units.raw[None], target_weights(data))[0] > 0:
        estimate = np.full(count, np.nan)
    undefined = ~np.isfinite(estimate) & (groups.n > 0)
    if target.function is None and undefined.any():
        notify(
            f"{listing(groups.labels[undefined])} got no direct estimate, since "
            f"{quoted(target.name)} {why_undefined(target)}"
        )
        estimate, sd = np.where(undefined, np.nan, [estimate, sd])
    if stage is None:
        psus, df = groups.n, groups.n - 1
    else:
        psus, df = stage.psus_in(group, count), stage.degrees_of_freedom(group, count)
    sd = np.where(psus > 1, sd, np.nan)
    # Unless every unit was seen, an SD of 0 means only that the sampled ones happened to agree.
    by_chance = (sd <= _ROUNDING * np.abs(estimate)) & ~(groups.n >= groups.size)
    with np.errstate(invalid="ignore", divide="ignore"):
        deff = None if simple is None else np.where(by_chance, np.nan, sd**2 / simple)
    reach = sd * t_quantile(df, ci_prob)
    ends = _ends_without_spread(data, target, estimate, groups.n, df, ci_prob)
    lower, upper = np.where(by_chance, ends, [estimate - reach, estimate + reach])
    lower, upper = np.clip([lower, upper], *_interval_bounds(data, target))
    if target.kind == "total":
        require_sizes(data, "A total")
        estimate, sd, lower, upper = np.array([estimate, sd, lower, upper]) * groups.mass
    elif target.kind == "geometric_mean":
        require_log_response(data)
        sd = sd * np.exp(estimate)
        estimate, lower, upper = map(data.response.inverse, (estimate, lower, upper))
    table = estimates_table(
        groups, {"estimate": estimate, "sd": sd, "median": estimate, "lower": lower, "upper": upper}
    )
    # With as many strata as clusters, the SD is only the contrast between strata.
    has_no_freedom = (df < 1) & ~(groups.n >= groups.size)
    table["cv"] = table["cv"].mask(by_chance | has_no_freedom)
    scales = {}
    if target.kind == "theta" and data.response.kind != "identity":
        table["cv"] = np.nan
        scales[target.name] = data.response.written
    if deff is not None:
        table["deff"] = deff
    add_weighted_population(table, data, groups)
    (standings or Standings()).add_from_errors(table, df, ci_prob)
    return TableRecord(target.name, ci_prob, scales=scales, direct_from=data.digest).attach(table)


def overall_direct(data: Survey, target: Target, ci_prob: float) -> pd.Series | None:
    """Give the direct estimate's row for the whole population, unless the survey gives none."""
    try:
        with without_notices():
            return direct_table(data, target, resolve_grouping(data, OVERALL), ci_prob).iloc[0]
    except DataError:
        return None
