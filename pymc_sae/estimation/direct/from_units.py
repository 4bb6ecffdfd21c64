"""Direct estimates and their standard errors, computed from the sampled units."""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import (
    Floats,
    Ints,
    sum_by,
)
from pymc_sae.data.sample.variance import FirstStage
from pymc_sae.data.survey import Survey
from pymc_sae.estimation.direct.bootstrap import (
    bootstrap_by_design,
    bootstrap_sd_with_relative_line,
    bootstrap_within_groups,
)
from pymc_sae.estimation.direct.from_replicates import evaluated_by_replicates, ratios_by_replicates
from pymc_sae.estimation.direct.weights import target_weights
from pymc_sae.estimation.grouping import Grouping
from pymc_sae.estimation.targets.poverty_lines import sample_lines
from pymc_sae.estimation.targets.target import Target


def _variance_within_areas(data: Survey, scores: Floats, group: Ints, n_groups: int) -> Floats:
    """Return the variance of each group's sum of scores, for a simple random sample of each area.

    Areas are the strata. One with a single unit is measured against the whole group's mean.
    """
    cells, cell = np.unique(np.c_[group, data.units.area], axis=0, return_inverse=True)
    cell_group, cell_area = cells.T
    n = data.areas.n[cell_area]
    squares = sum_by(cell, scores**2, len(cells))
    totals = sum_by(cell, scores, len(cells))
    centred_squares = np.maximum(squares - totals**2 / n, 0)
    cell_variance = np.where(n > 1, centred_squares * n / np.maximum(n - 1, 1), squares)
    finite_population_correction = np.nan_to_num(1 - n / data.areas.size[cell_area], nan=1.0)
    return sum_by(cell_group, cell_variance * finite_population_correction, n_groups)


def _weighted_ratios(
    data: Survey,
    stage: FirstStage | None,
    values: Floats,
    denominators: Floats,
    group: Ints,
    n_groups: int,
) -> tuple[Floats, Floats]:
    """Return each group's ratio of weighted totals, and its linearised standard error.

    With denominators of 1 it is a weighted mean.
    """
    units = data.units
    weights = target_weights(data)
    total_denominator = sum_by(group, weights * denominators, n_groups)
    with np.errstate(invalid="ignore", divide="ignore"):
        ratios = sum_by(group, weights * values, n_groups) / total_denominator
        scores = weights * (values - ratios[group] * denominators) / total_denominator[group]
    if stage is not None:
        variance = stage.variance(scores, group, n_groups)
    elif units.weight is not None:  # one stratum, drawn with replacement
        n_drawn = len(values) if units.drawn is None else units.drawn[0]
        variance = sum_by(group, scores**2, n_groups) * n_drawn / (n_drawn - 1)
    else:
        variance = _variance_within_areas(data, scores, group, n_groups)
    return ratios, np.sqrt(variance)


def _denominators(data: Survey, target: Target) -> Floats:
    """Return what each sampled unit adds to a target's denominator, which for a mean is 1."""
    units = data.units
    if target.is_ratio:
        return target.denominators(units.raw, units.exposure)
    return np.ones(len(units.raw))


def _unit_values(data: Survey, target: Target) -> Floats | None:
    """Return what each unit adds to a mean's or a ratio's numerator, or None for other targets."""
    units = data.units
    if target.kind in ("theta", "geometric_mean"):
        return units.y
    if target.adds_up or target.is_ratio:
        return target.values(units.raw[None], target_weights(data), sample_lines(data, target))[0]
    return None


class Domains(NamedTuple):
    """The sample behind each group's estimate. A ratio's is the units in its denominator."""

    n: Ints
    n_psus: Ints
    df: Ints


def _domain_of_units(data: Survey, target: Target, groups: Grouping) -> Ints:
    """Return each unit's group. Those in no group's domain form one further group."""
    return np.where(_denominators(data, target) > 0, groups.of_units(data), len(groups.labels))


def sampled_clusters(data: Survey, stage: FirstStage, target: Target, groups: Grouping) -> Ints:
    """Count the clusters that hold each group's units, whatever decides the variance."""
    return stage.psus_in(_domain_of_units(data, target, groups), len(groups.labels) + 1)[:-1]


def domain_sizes(
    data: Survey, stage: FirstStage | None, target: Target, groups: Grouping
) -> Domains:
    """Count each group's units, first-stage units and degrees of freedom, for a target."""
    units = data.units
    n_groups = len(groups.labels)
    domain = _domain_of_units(data, target, groups)
    n = np.bincount(domain, minlength=n_groups + 1)[:-1]
    if units.replicates is not None:
        assert units.weight is not None
        n_psus, df = units.replicates.first_stage(units.weight, domain, n_groups + 1)
        return Domains(n, n_psus[:-1], df[:-1])
    if stage is None:
        return Domains(n, n, n - 1)
    n_psus = stage.psus_in(domain, n_groups + 1)[:-1]
    return Domains(n, n_psus, stage.degrees_of_freedom(domain, n_groups + 1)[:-1])


def _srs_variance(
    data: Survey, residuals: Floats, denominators: Floats, group: Ints, n_groups: int
) -> Floats:
    """Return each ratio's variance in a simple random sample of as many units of its domain."""
    weights = target_weights(data)
    is_in_domain = denominators > 0
    n = np.bincount(group[is_in_domain], minlength=n_groups)
    total_weight = sum_by(group, weights * is_in_domain, n_groups)
    with np.errstate(invalid="ignore", divide="ignore"):
        unit_variance = sum_by(group, weights * residuals**2, n_groups) / total_weight
        mean_denominator = sum_by(group, weights * denominators, n_groups) / total_weight
        return unit_variance / (n - 1) / mean_denominator**2


def _estimate_by_replicates(
    data: Survey, target: Target, groups: Grouping
) -> tuple[Floats, Floats, Floats]:
    """Do the work of `estimate_groups` for a survey with replicate weights."""
    has_several_psus = domain_sizes(data, None, target, groups).n_psus > 1
    values = _unit_values(data, target)
    if values is None:
        return evaluated_by_replicates(data, target, groups, has_several_psus)
    denominators = _denominators(data, target)
    estimate, sd = ratios_by_replicates(
        data, target, groups, values, denominators, has_several_psus
    )
    group = groups.of_units(data)
    residuals = values - estimate[group] * denominators
    return estimate, sd, _srs_variance(data, residuals, denominators, group, len(estimate))


def estimate_groups(
    data: Survey, stage: FirstStage | None, target: Target, groups: Grouping
) -> tuple[Floats, Floats, Floats | None]:
    """Return the estimates, their SDs, and their variances under simple random sampling.

    The last is None without strata, clusters or replicate weights. A total is given as its mean,
    and a geometric mean as its log.
    """
    if data.units.replicates is not None:
        return _estimate_by_replicates(data, target, groups)
    group = groups.of_units(data)
    n_groups = len(groups.labels)
    values = _unit_values(data, target)
    if values is None:
        if stage is not None:
            return bootstrap_by_design(data, stage, target, group, n_groups)
        estimate, sd = bootstrap_within_groups(data, target, group, n_groups)
        return estimate, sd, None

    denominators = _denominators(data, target)
    estimate, sd = _weighted_ratios(data, stage, values, denominators, group, n_groups)
    if target.relative:  # linearisation took the line as known
        bootstrap_sd = bootstrap_sd_with_relative_line(data, stage, target, group, n_groups)
        sd = np.where(sd > 0, bootstrap_sd, sd)
    if stage is None:
        return estimate, sd, None
    residuals = values - estimate[group] * denominators
    return estimate, sd, _srs_variance(data, residuals, denominators, group, n_groups)
