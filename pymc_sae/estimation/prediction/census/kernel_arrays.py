"""The posterior and the census's rows, arranged for the loops that simulate units."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.kernels.matmul import BlockDesign, Stacked
from pymc_sae.estimation.prediction.census.posterior import (
    CensusPosterior,
    TabulatedErrors,
    set_new_clusters_apart,
)
from pymc_sae.estimation.prediction.sample_errors.heaping import Heaps
from pymc_sae.estimation.prediction.sample_errors.quantile_tables import SLOT_OF_CELL
from pymc_sae.structure.blocks import Rows
from pymc_sae.structure.families.normal_mixture import Components, NormalMixture
from pymc_sae.structure.model import Part, Structure
from pymc_sae.structure.sums import Sum

# The normal quantile is interpolated in two tables, each with this many cells.
NORMAL_CELLS = 4096
TAIL_SCALE = 512.0  # the tail's table has this many cells to a unit of sqrt(-2 log u)


class Posterior(NamedTuple):
    """The draws, with the draw as the last axis. What a model lacks is empty."""

    mean: Stacked  # of the continuous part
    spread: Stacked  # its log SD
    log_odds: Stacked  # of the binary part
    cluster_sd: Floats  # (2, draw): in the continuous part, and in the binary part
    odds_shift: Floats
    narrow_sd: Floats
    wide_sd: Floats
    narrow_cut: Any  # the narrow component's weight, in units of 2**-24
    sample_errors: Any  # (draw, band, slot)
    slot_of_cell: Any
    typical: Stacked  # one draw, whose fitted values the knots take to places among the bands
    knots: Floats
    area_shift: Floats  # (area, draw), or one row for all
    heaps: Heaps
    keys: Any
    transform: tuple[float, float, float, float]  # power (NaN for none), offset, factor, shift
    limits: tuple[float, float]
    levels: tuple[float, float]  # the responses that the binary part's 0 and 1 stand for
    normal_centre: Floats
    normal_tail: Floats


class Replayed(NamedTuple):
    """A model's blocks on some census units."""

    mean: BlockDesign
    spread: BlockDesign
    log_odds: BlockDesign
    new_cluster: Ints  # 0 if the effect is known, -1 if the unit draws its own, else the cluster


class _Predictors(NamedTuple):
    """A model's linear predictors. Those that it lacks are empty sums."""

    mean: Sum
    spread: Sum
    log_odds: Sum


@functools.cache
def _normal_tables() -> tuple[Floats, Floats]:
    """Tabulate -ndtri(u) for u below one half: against u, and against sqrt(-2 log u)."""
    cells = np.arange(NORMAL_CELLS + 1).clip(1)
    centre = -special.ndtri(cells / (2 * NORMAL_CELLS))
    tail = -special.ndtri_exp(-0.5 * (cells / TAIL_SCALE) ** 2)
    return centre, tail


def _continuous_part(structure: Structure) -> Part | None:
    return None if structure.is_binary else structure.main


def _predictors(structure: Structure) -> _Predictors:
    continuous = _continuous_part(structure)
    binary = structure.binary_part
    return _Predictors(
        mean=continuous.mean if continuous else Sum(),
        spread=continuous.spread if continuous else Sum(),
        log_odds=binary.mean if binary else Sum(),
    )


def _cluster_sd(part: Part | None, posterior: CensusPosterior) -> Floats:
    if part is None or part.clusters is None:
        return np.zeros(len(posterior.keys))
    return np.sqrt(posterior.draws[part.clusters.variance])


def _components(posterior: CensusPosterior) -> Components:
    family = posterior.structure.main.family
    if not isinstance(family, NormalMixture):  # a binary response has no errors to draw
        return Components(*np.ones((3, len(posterior.keys))))
    return family.components(posterior.draws)


def _tabulated_errors(posterior: CensusPosterior) -> TabulatedErrors:
    """Return the sample's errors, or else an empty table with arrays of the same types."""
    if posterior.sample_errors is not None:
        return posterior.sample_errors
    return TabulatedErrors(
        quantiles=np.empty((0, 0, 0), np.float32),
        area_shifts=np.empty((0, 0)),
        typical={name: values[:1] for name, values in posterior.draws.items()},
        knots=np.zeros((2, 1)),
    )


def kernel_arrays(posterior: CensusPosterior) -> Posterior:
    """Arrange draws for the kernel."""
    structure = posterior.structure
    response = structure.response
    narrow_variance, wide_variance, narrow_weight = _components(posterior)
    predictors = _predictors(structure)
    draws = posterior.draws.__getitem__
    errors = _tabulated_errors(posterior)
    parts = [_continuous_part(structure), structure.binary_part]
    power = math.nan if response.kind == "identity" else response.power
    normal_centre, normal_tail = _normal_tables()
    return Posterior(
        mean=predictors.mean.stacked(draws),
        spread=predictors.spread.stacked(draws),
        log_odds=predictors.log_odds.stacked(draws),
        cluster_sd=np.array([_cluster_sd(part, posterior) for part in parts]),
        odds_shift=posterior.odds_shift,
        narrow_sd=np.sqrt(narrow_variance),
        wide_sd=np.sqrt(wide_variance),
        narrow_cut=np.round(narrow_weight * 2**24).astype(np.int64),
        sample_errors=errors.quantiles,
        slot_of_cell=SLOT_OF_CELL,
        typical=predictors.mean.stacked(errors.typical.__getitem__),
        knots=errors.knots,
        area_shift=errors.area_shifts,
        heaps=posterior.finishing.heaps,
        keys=posterior.keys,
        transform=(power, response.offset, response.factor, response.shift),
        limits=posterior.finishing.limits,
        levels=structure.levels,
        normal_centre=normal_centre,
        normal_tail=normal_tail,
    )


def replayed(structure: Structure, rows: Rows) -> Replayed:
    """Replay the blocks, and set apart the clusters that have no coefficient."""
    predictors = _predictors(structure)
    mean = predictors.mean.design(rows)
    spread = predictors.spread.design(rows)
    log_odds = predictors.log_odds.design(rows)
    new_cluster: Ints = np.zeros(len(rows.area), np.int64)
    continuous = _continuous_part(structure)
    if continuous is not None:
        new_cluster = set_new_clusters_apart(continuous, mean)
    if structure.binary_part is not None:
        new_cluster = set_new_clusters_apart(structure.binary_part, log_odds)
    return Replayed(mean, spread, log_odds, new_cluster)
