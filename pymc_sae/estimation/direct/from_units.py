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


class Domains(NamedTuple):
    """The sample behind each group's estimate. A ratio's is the units in its denominator."""

    n: Ints
    n_psus: Ints
    df: Ints


def domain_sizes(
    data: Survey, stage: FirstStage | None, target: Target, groups: Grouping
) -> Domains:
    """Count each group's units, first-stage units and degrees of freedom, for a target."""
    n_groups = len(groups.labels)
    # Units that are in no group's domain form one further group, which is dropped.
    domain = np.where(_denominators(data, target) > 0, groups.of_units(data), n_groups)
    n = np.bincount(domain, minlength=n_groups + 1)[:-1]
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


def estimate_groups(
    data: Survey, stage: FirstStage | None, target: Target, groups: Grouping
) -> tuple[Floats, Floats, Floats | None]:
    """Return the estimates, their SDs, and their variances under simple random sampling.

    The last is None without strata or clusters. A total is given as its mean, and a geometric mean
    as its log.
    """
    units = data.units
    group = groups.of_units(data)
    n_groups = len(groups.labels)
    if target.kind in ("theta", "geometric_mean"):
        values = units.y
    elif target.adds_up or target.is_ratio:
        values = target.values(units.raw[None], target_weights(data), sample_lines(data, target))[0]
    elif stage is None:
        estimate, sd = bootstrap_within_groups(data, target, group, n_groups)
        return estimate, sd, None
    else:
        return bootstrap_by_design(data, stage, target, group, n_groups)

    denominators = _denominators(data, target)
    estimate, sd = _weighted_ratios(data, stage, values, denominators, group, n_groups)
    if target.relative:  # linearisation took the line as known
        bootstrap_sd = bootstrap_sd_with_relative_line(data, stage, target, group, n_groups)
        sd = np.where(sd > 0, bootstrap_sd, sd)
    if stage is None:
        return estimate, sd, None
    residuals = values - estimate[group] * denominators
    return estimate, sd, _srs_variance(data, residuals, denominators, group, n_groups)
