"""Standard errors from replicate weights: each estimate is made again under each of them."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from pymc_sae._runtime.arrays import Bools, Floats, Ints, members, sum_by
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.constants.replicate_weights import (
    LEAST_JACKKNIFE_SCALE,
    MOST_LOST_REPLICATES_SHARE,
    WEIGHT_TILT,
)
from pymc_sae.data.sample.replicate_weights import ReplicateWeights
from pymc_sae.data.survey import Survey
from pymc_sae.estimation.direct.bootstrap import resampled_srs_variance
from pymc_sae.estimation.direct.weights import target_weights
from pymc_sae.estimation.grouping import Grouping
from pymc_sae.estimation.targets.target import MEDIAN, Target


def _replicates_of(data: Survey) -> ReplicateWeights:
    replicates = data.units.replicates
    assert replicates is not None
    return replicates


def _replicated_target_weights(data: Survey) -> Iterator[Floats]:
    """Yield each replicate's weights, times the census weights if there are any."""
    mass = data.units.mass
    for weights in _replicates_of(data).columns():
        yield weights if mass is None else weights * mass


def _standard_errors(
    data: Survey, target: Target, groups: Grouping, deviations: Floats, needs_sd: Bools
) -> Floats:
    """Return SDs from (replicate, group) deviations, which are NaN where a group has no value.

    As in R, such a replicate is left out and the others keep their scale.
    """
    is_lost = np.isnan(deviations)
    sd = np.sqrt(_replicates_of(data).variance(np.where(is_lost, 0, deviations)))
    is_mostly_lost = is_lost.mean(axis=0) > MOST_LOST_REPLICATES_SHARE
    is_unknown = needs_sd & (is_mostly_lost | np.isinf(sd))
    is_doubtful = needs_sd & is_lost.any(axis=0) & ~is_unknown
    if is_doubtful.any():
        n_lost = is_lost[:, is_doubtful].sum(axis=0).max()
        notify(
            f"The direct estimate of {quoted(target.name)} for "
            f"{listing(groups.labels[is_doubtful])} has no value in up to {n_lost:,} of "
            f"{len(deviations):,} replicates, as when all its units have a weight of 0. Those "
            "replicates are left out, so the standard error is less reliable. Use larger groups."
        )
    if is_unknown.any():
        notify(
            f"The direct estimate of {quoted(target.name)} for "
            f"{listing(groups.labels[is_unknown])} is infinite in a replicate or has no value in "
            "most, so it has no standard error. Use larger groups."
        )
    return np.where(needs_sd & ~is_unknown, sd, np.nan)


def _ratios(
    weights: Floats, values: Floats, denominators: Floats, group: Ints, n_groups: int
) -> Floats:
    """Return each group's ratio of weighted totals, or NaN if its denominator is 0."""
    numerator = sum_by(group, weights * values, n_groups)
    denominator = sum_by(group, weights * denominators, n_groups)
    return np.divide(numerator, denominator, out=np.full(n_groups, np.nan), where=denominator != 0)


def _evaluated(target: Target, y: Floats, weights: Floats) -> float:
    """Return the target on some sorted responses, without the units that have no weight."""
    has_weight = weights != 0
    y = y[has_weight]
    weights = weights[has_weight]
    if not weights.sum() > 0:
        return np.nan
    if target.function is None and weights.min() < 0:
        # Equal responses are pooled, or their order would decide where a quantile falls.
        y, position = np.unique(y, return_inverse=True)
        weights = sum_by(position, weights, len(y))
    return float(target.evaluate(y[None], weights)[0])


def _ratios_with_relative_line(data: Survey, target: Target, group: Ints, n_groups: int) -> Floats:
    """Return a poverty measure in each replicate and group. Each replicate has its own median."""
    y = data.units.raw
    order = np.argsort(y)
    sorted_y = y[order]
    ones = np.ones(len(y))
    replicated = []
    for weights in _replicated_target_weights(data):
        line = target.argument * _evaluated(MEDIAN, sorted_y, weights[order])
        with_fixed_line = replace(target, argument=line, relative=False)
        values = with_fixed_line.values(y, weights) if line > 0 else np.full(len(y), np.nan)
        replicated.append(_ratios(weights, values, ones, group, n_groups))
    return np.array(replicated)


def ratios_by_replicates(
    data: Survey,
    target: Target,
    groups: Grouping,
    values: Floats,
    denominators: Floats,
    has_several_psus: Bools,
) -> tuple[Floats, Floats]:
    """Return each group's ratio of weighted totals, and its standard error."""
    group = groups.of_units(data)
    n_groups = len(groups.labels)
    estimate = _ratios(target_weights(data), values, denominators, group, n_groups)
    replicated = [
        _ratios(weights, values, denominators, group, n_groups)
        for weights in _replicated_target_weights(data)
    ]
    deviations = np.array(replicated) - estimate
    if target.relative:
        # Where all units agree, the line's error alone would pass for the whole sampling error.
        units_differ = (np.abs(deviations) > 0).any(axis=0)
        with_moving_line = _ratios_with_relative_line(data, target, group, n_groups)
        deviations = np.where(units_differ, with_moving_line - estimate, deviations)
    if target.kind == "geometric_mean":  # so that the SD is that of the replicates' own, relatively
        deviations = np.expm1(deviations)
    needs_sd = has_several_psus & np.isfinite(estimate)
    return estimate, _standard_errors(data, target, groups, deviations, needs_sd)


def _ignores_weights(target: Target, y: Floats, weights: Floats) -> bool:
    """Tell whether a function of sorted responses is the same whichever half weighs more."""
    in_lower_half = np.arange(len(y)) < len(y) / 2
    tilted = [
        _evaluated(target, y, np.where(is_raised, WEIGHT_TILT * weights, weights))
        for is_raised in (in_lower_half, ~in_lower_half)
    ]
    return tilted[0] == tilted[1] == _evaluated(target, y, weights)


def _notice_jackknifed_quantile(data: Survey, target: Target) -> None:
    if target.kind == "quantile" and _replicates_of(data).scales.max() >= LEAST_JACKKNIFE_SCALE:
        notify(
            f"The standard errors of {quoted(target.name)} are unreliable, even in large groups, "
            "because a jackknife's replicates move a quantile by a jump or not at all. Those of a "
            "poverty rate at a fixed line are sound."
        )


def evaluated_by_replicates(
    data: Survey, target: Target, groups: Grouping, has_several_psus: Bools
) -> tuple[Floats, Floats, Floats]:
    """Return a Gini, a quantile or a function, its SDs, and its variances in simple samples."""
    y = data.units.raw
    weights = target_weights(data)
    n_groups = len(groups.labels)
    # Sorted, so that the order of the sample's rows cannot change the result.
    rows_by_group = [
        rows[np.lexsort((weights[rows], y[rows]))]
        for rows in members(groups.of_units(data), n_groups)
    ]
    estimate = np.array([_evaluated(target, y[rows], weights[rows]) for rows in rows_by_group])
    needs_sd = has_several_psus & np.isfinite(estimate)
    wanted = {index: rows_by_group[index] for index in np.flatnonzero(needs_sd)}
    srs_variance = np.full(n_groups, np.nan)

    varied = [rows for rows in wanted.values() if np.ptp(y[rows]) > 0]
    is_function = target.function is not None and bool(varied)
    if is_function and all(_ignores_weights(target, y[rows], weights[rows]) for rows in varied):
        notify(
            f"The target {quoted(target.name)} does not change with the weights, so replicate "
            "weights give it no standard error. Have the function use its second argument."
        )
        return estimate, np.full(n_groups, np.nan), srs_variance
    _notice_jackknifed_quantile(data, target)

    replicated = np.full((_replicates_of(data).count, n_groups), np.nan)
    for replicate, replicate_weights in enumerate(_replicated_target_weights(data)):
        for index, rows in wanted.items():
            replicated[replicate, index] = _evaluated(target, y[rows], replicate_weights[rows])
    for index, rows in wanted.items():
        srs_variance[index] = resampled_srs_variance(target, y, weights, rows)
    sd = _standard_errors(data, target, groups, replicated - estimate, needs_sd)
    return estimate, sd, srs_variance
