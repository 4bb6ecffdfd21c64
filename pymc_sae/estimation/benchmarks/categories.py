"""Benchmarking every category at once, so that each draw's shares still sum to 1."""

import itertools
from dataclasses import replace

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, members
from pymc_sae._runtime.present.notices import without_notices
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.constants.publication import (
    CATEGORY_SUM_TOLERANCE,
    FALLBACK_CI_PROB,
    MOST_RAKING_ROUNDS,
    RAKING_TOLERANCE,
)
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.benchmarks.constraint import group_rng
from pymc_sae.estimation.benchmarks.figures import Figures
from pymc_sae.estimation.direct.table import direct_table
from pymc_sae.estimation.grouping import Grouping
from pymc_sae.estimation.targets.for_model import share_of_codes
from pymc_sae.estimation.targets.measures import NUMBER, SHARE
from pymc_sae.estimation.targets.target import Codes, Target


def _complete_sets(data: Survey, targets: list[Target]) -> list[list[Target]]:
    """Find the shares of every category among some targets, and likewise the numbers in each."""
    if not data.is_categorical:
        return []
    sets = []
    for kind in (SHARE, NUMBER):
        by_codes = {target.codes: target for target in reversed(targets) if target.kind == kind}
        each_category = [Codes((code,), ()) for code in data.labels]
        if all(codes in by_codes for codes in each_category):
            sets.append([by_codes[codes] for codes in each_category])
    return sets


def _check_adds_to_everyone(targets: list[Target], figures: list[Figures]) -> None:
    """Refuse outside figures that the raking would have to change by more than their errors."""
    if figures[0].same_survey:
        return
    regions = figures[0].groups
    everyone = regions.mass if targets[0].is_total else np.ones(len(regions.labels))
    sums = np.sum([each.values for each in figures], axis=0)
    sd_of_sums = np.linalg.norm([each.sd for each in figures], axis=0)
    wrong = np.flatnonzero(np.abs(sums - everyone) > CATEGORY_SUM_TOLERANCE * everyone + sd_of_sums)
    if wrong.size:
        first = wrong[0]
        raise DataError(
            f"The categories' benchmarks for {quoted(regions.labels[first])} add up to "
            f"{sums[first]:.8g}, and not to {everyone[first]:.8g}. Scale them so that they do."
        )


def benchmarked_sets(
    data: Survey, targets: list[Target], figures: dict[Target, Figures]
) -> list[list[Target]]:
    """Find the sets of every category that have figures, and check that those go together."""
    sets = [each for each in _complete_sets(data, targets) if figures.keys() & each]
    for categories in sets:
        of_set = [figures[target] for target in categories if target in figures]
        kinds = {(each.groups.columns, each.same_survey) for each in of_set}
        if len(of_set) < len(categories) or len(kinds) > 1:
            raise DataError(
                f"The categories {listing(target.name for target in categories)} add up to "
                "everyone, so each needs a benchmark, from one source and for the same regions."
            )
        _check_adds_to_everyone(categories, of_set)
    return sets


def left_out_together(figures: list[Figures]) -> list[Figures]:
    """Leave a region as it is in every category if any has no figure, since they all sum to 1."""
    is_left_out = np.isnan([each.values for each in figures]).any(axis=0)
    return [replace(each, values=np.where(is_left_out, np.nan, each.values)) for each in figures]


def _direct_covariances(data: Survey, regions: Grouping) -> Floats:
    """Return the (region, category, category) covariances of the direct shares."""

    def variance_of(*codes: float) -> Floats:
        target = replace(share_of_codes(codes), codes=Codes(codes, ()))
        with without_notices():
            table = direct_table(data, target, regions, FALLBACK_CI_PROB)
        return np.nan_to_num(table["sd"].to_numpy()) ** 2

    codes = list(data.labels)
    variances = [variance_of(code) for code in codes]
    covariances = np.zeros((len(regions.labels), len(codes), len(codes)))
    for k, variance in enumerate(variances):
        covariances[:, k, k] = variance
    for j, k in itertools.combinations(range(len(codes)), 2):
        variance_of_sum = variance_of(codes[j], codes[k])
        covariance = (variance_of_sum - variances[j] - variances[k]) / 2
        covariances[:, j, k] = covariance
        covariances[:, k, j] = covariance
    return covariances


def joint_error_scores(data: Survey, regions: Grouping, n_draws: int, seed: int) -> Floats:
    """Draw (category, draw, region) normal errors that covary as the direct shares' errors do.

    One share is too high only if others are too low. Errors that rose together would be cancelled
    by the raking, and the intervals would be too short.
    """
    covariances = _direct_covariances(data, regions)
    scores = np.empty((len(data.labels), n_draws, len(covariances)))
    for region, covariance in enumerate(covariances):
        eigenvalues, eigenvectors = np.linalg.eigh(covariance)
        # The symmetric root is the same whichever signs the eigenvectors come with.
        root = (eigenvectors * np.sqrt(eigenvalues.clip(0))) @ eigenvectors.T
        normals = group_rng(seed, regions.labels[region]).standard_normal((len(root), n_draws))
        scores[:, :, region] = root @ normals
    return scores


def _scaled_to(shares: Floats, sums: Floats, goals: Floats | float) -> Floats:
    """Scale shares that have these sums, so that they have others. Zeros stay as they are."""
    return shares * np.divide(goals, sums, out=np.ones_like(sums), where=sums > 0)


def _raked(shares: Floats, weights: Floats, goals: Floats) -> Floats:
    """Fit (..., row, category) shares to rows that sum to 1, and to each category's goal."""
    for _ in range(MOST_RAKING_ROUNDS):
        shares = _scaled_to(shares, shares.sum(axis=-1, keepdims=True), 1.0)
        margins = weights @ shares
        if np.abs(margins - goals).max() <= RAKING_TOLERANCE:
            return shares
        shares = _scaled_to(shares, margins[..., None, :], goals[..., None, :])
    return _scaled_to(shares, shares.sum(axis=-1, keepdims=True), 1.0)


def _raked_region(moved: Floats, unmoved: Floats, mass: Floats) -> Floats:
    """Rake one region's (draw, area, category) shares, which were moved a category at a time."""
    is_uncertain = np.ptp(unmoved, axis=0).any(axis=-1)  # a fully sampled area stays as it is
    if not is_uncertain.any():
        return moved
    shares = moved[:, is_uncertain]
    # Where every category was moved to 0, the model's own shares say how to divide the area.
    shares = np.where(shares.any(axis=-1, keepdims=True), shares, unmoved[:, is_uncertain])
    weights = mass[is_uncertain] / mass[is_uncertain].sum()

    # First the region's own shares must sum to 1 in each draw, and keep their means over the draws.
    region_shares = weights @ moved[:, is_uncertain]
    draw_weights = np.full(len(shares), 1 / len(shares))
    means = region_shares.mean(axis=0)
    goals = _raked(region_shares, draw_weights, means / means.sum())

    raked = moved.copy()
    raked[:, is_uncertain] = _raked(shares, weights, goals)
    return raked


def raked_to_one(
    moved: Floats, unmoved: Floats, mass: Floats, region: Ints, figures: Figures
) -> Floats:
    """Make (draw, area, category) shares sum to 1 again, and still add up to their figures."""
    raked = moved.copy()
    for figure, areas in zip(figures.values, members(region, len(figures.values)), strict=True):
        if not np.isnan(figure):
            raked[:, areas] = _raked_region(moved[:, areas], unmoved[:, areas], mass[areas])
    return raked
