"""Bootstrap standard errors, for the direct estimates that are not linearised."""

import numpy as np

from pymc_sae._runtime.arrays import (
    SLICE_VALUES,
    Floats,
    Ints,
    members,
    slices,
    stream,
    sum_by,
)
from pymc_sae.constants.publication import BOOTSTRAP_SAMPLES
from pymc_sae.data.sample.variance import FirstStage
from pymc_sae.data.survey import Survey
from pymc_sae.estimation.direct.weights import target_weights
from pymc_sae.estimation.targets.target import Target


def _group_rng(n: int) -> np.random.Generator:
    """Return a group's generator. Its seed depends on the group's size, and not on other groups."""
    return np.random.default_rng(stream(0, "bootstrap", n))


def _replicates_of_units(target: Target, y: Floats, weights: Floats, rows: Ints) -> list[float]:
    """Return the target in resamples of these rows, each unit keeping its weight."""
    n = len(rows)
    rng = _group_rng(n)
    replicates: list[float] = []
    for block in slices(BOOTSTRAP_SAMPLES, SLICE_VALUES // n):
        resamples = rows[rng.integers(n, size=(block.stop - block.start, n))]
        if np.ptp(weights[rows]) == 0:  # equal weights let one call do the whole block
            replicates.extend(target.evaluate(y[resamples], weights[rows]))
        else:
            for resample in resamples:
                replicates.append(target.evaluate(y[resample][None], weights[resample])[0])
    return replicates


def _srs_variance(
    target: Target, y: Floats, weights: Floats, rows: Ints, rng: np.random.Generator
) -> float:
    """Return the target's variance in simple random samples from the population of these rows."""
    n = len(rows)
    probabilities = weights[rows] / weights[rows].sum()
    equal_weights = np.full(n, weights[rows].mean())
    replicates: list[float] = []
    for block in slices(BOOTSTRAP_SAMPLES, SLICE_VALUES // n):
        resamples = rng.choice(rows, (block.stop - block.start, n), p=probabilities)
        replicates.extend(target.evaluate(y[resamples], equal_weights))
    return float(np.var(replicates, ddof=1) * n / (n - 1))


def resampled_srs_variance(target: Target, y: Floats, weights: Floats, rows: Ints) -> float:
    """Return that variance for a group whose own standard error needs no random numbers."""
    return _srs_variance(target, y, weights, rows, _group_rng(len(rows)))


def bootstrap_within_groups(
    data: Survey, target: Target, group: Ints, n_groups: int
) -> tuple[Floats, Floats]:
    """Return the estimates, and their SDs from resampling each group's units."""
    y = data.units.raw
    weights = target_weights(data)
    estimate = np.full(n_groups, np.nan)
    sd = np.full(n_groups, np.nan)
    for index, rows in enumerate(members(group, n_groups)):
        n = len(rows)
        if n == 0:
            continue
        # Sorted, so that the order of the sample's rows cannot change the resamples.
        rows = rows[np.lexsort((weights[rows], y[rows]))]
        estimate[index] = target.evaluate(y[rows][None], weights[rows])[0]
        if n > 1:
            replicates = _replicates_of_units(target, y, weights, rows)
            sd[index] = np.std(replicates, ddof=1) * np.sqrt(n / (n - 1))
    return estimate, sd


def bootstrap_by_design(
    data: Survey, stage: FirstStage, target: Target, group: Ints, n_groups: int
) -> tuple[Floats, Floats, Floats]:
    """Return the estimates, their Rao-Wu SDs, and their variances under simple random sampling."""
    y = data.units.raw
    weights = target_weights(data)
    estimate = np.full(n_groups, np.nan)
    sd = np.full(n_groups, np.nan)
    srs_variance = np.full(n_groups, np.nan)
    n_psus = stage.psus_in(group, n_groups)
    for index, rows in enumerate(members(group, n_groups)):
        if len(rows) == 0:
            continue
        # Sorted, so that the order of the sample's rows cannot change the resamples.
        rows = rows[np.lexsort((stage.psu[rows], weights[rows], y[rows]))]
        estimate[index] = target.evaluate(y[rows][None], weights[rows])[0]
        if n_psus[index] < 2:
            continue
        rng = _group_rng(len(rows))
        replicates = [
            target.evaluate(y[resample][None], weights[resample] * weight_factor)[0]
            for resample, weight_factor in stage.resamples(rows, BOOTSTRAP_SAMPLES, rng)
        ]
        sd[index] = np.std(replicates, ddof=1)
        srs_variance[index] = _srs_variance(target, y, weights, rows, rng)
    return estimate, sd, srs_variance


def bootstrap_sd_with_relative_line(
    data: Survey, stage: FirstStage | None, target: Target, group: Ints, n_groups: int
) -> Floats:
    """Return the SDs of a poverty measure whose line is a share of the overall median.

    The whole survey is resampled at once, since every group's line depends on all of it.
    """
    y = data.units.raw
    weights = target_weights(data)
    order = np.lexsort((weights, y))
    if stage is None:  # one stratum, in which each unit is a first-stage unit
        stage = FirstStage(np.zeros_like(order), np.argsort(order), np.array([len(order)]))
    rng = np.random.default_rng(stream(0, "bootstrap"))
    n_replicates = np.zeros(n_groups)  # those that hold a unit of the group
    sums = np.zeros(n_groups)
    sums_of_squares = np.zeros(n_groups)
    for resample, weight_factor in stage.resamples(order, BOOTSTRAP_SAMPLES, rng):
        replicate_weights = weights[resample] * weight_factor
        total_weight = sum_by(group[resample], replicate_weights, n_groups)
        is_present = total_weight > 0
        values = target.values(y[resample][None], replicate_weights)[0]
        totals = sum_by(group[resample], replicate_weights * values, n_groups)
        replicate = totals / np.where(is_present, total_weight, 1)
        n_replicates[is_present] += 1
        sums += replicate
        sums_of_squares += replicate**2
    mean = sums / n_replicates.clip(1)
    mean_square = sums_of_squares / n_replicates.clip(1)
    return np.sqrt(np.maximum(mean_square - mean**2, 0))
