"""The posterior and the census's rows, arranged for the loops that simulate units."""

import functools
import math
from typing import Any, NamedTuple

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats, Ints, child_seed
from pymc_sae._runtime.kernels.matmul import Design, Stacked
from pymc_sae.estimation.prediction.sample_errors.heaping import NO_HEAPS, Heaps
from pymc_sae.estimation.prediction.sample_errors.quantile_tables import SLOT_OF_CELL
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.sampling.contract import Draws
from pymc_sae.structure.blocks import Rows
from pymc_sae.structure.model import Part, Structure
from pymc_sae.structure.sums import Sum

NORMAL_CELLS = 4096  # of the normal quantile's table
TAIL_SCALE = 512.0


class Posterior(NamedTuple):
    """The draws, with the draw as the last axis. What a model lacks is empty."""

    mean: Stacked
    spread: Stacked
    presence: Stacked
    cluster_sd: Floats  # (2, draw): in the mean, and in the presence
    odds_shift: Floats
    narrow_sd: Floats
    wide_sd: Floats
    narrow_cut: Any  # the narrow weight, in units of 2**-24
    sample_errors: Any  # (draw, band, slot)
    slot_of_cell: Any
    typical: Stacked  # one draw, whose fitted values the knots take to places among the bands
    knots: Floats
    area_shift: Floats  # (area, draw), or one row for all
    heaps: Heaps
    keys: Any
    transform: tuple[float, float, float, float]  # power, offset, factor, shift
    limits: tuple[float, float]
    levels: tuple[float, float]
    centre: Floats
    tail: Floats


class CensusUnits(NamedTuple):
    """Some census units."""

    position: Ints
    group: Ints
    weight: Floats
    observed: Floats  # NaN for a unit that must be predicted
    argument: Floats  # (unit, summed target): its line, or other argument


class Replayed(NamedTuple):
    """A model's blocks on those units."""

    mean: Design
    spread: Design
    presence: Design
    new_cluster: Ints  # 0 if the effect is known, -1 if the unit draws its own, else the cluster


@functools.cache
def _normal_tables() -> tuple[Floats, Floats]:
    """Tabulate -ndtri(u) for u below one half: against u, and against sqrt(-2 log u)."""
    cells = np.arange(NORMAL_CELLS + 1).clip(1)
    centre = -special.ndtri(cells / (2 * NORMAL_CELLS))
    return centre, -special.ndtri_exp(-0.5 * (cells / TAIL_SCALE) ** 2)


def _sums(structure: Structure) -> tuple[Sum, Sum, Sum]:
    amount, presence = structure.amount, structure.presence
    mean, spread = (amount.mean, amount.spread) if amount else (Sum(), Sum())
    return mean, spread, presence.mean if presence else Sum()


def _cluster_sd(part: Part | None, draws: Draws) -> Floats:
    block = part.clusters if part else None
    return np.sqrt(draws.flat(block.variance)) if block else np.zeros(math.prod(draws.shape))


def posterior_for_units(
    draws: Draws, structure: Structure, numbers: Ints, seed: int, errors: SampleErrors | None = None
) -> Posterior:
    """Arrange draws for the loops. ``numbers`` says which draws of a chain they were."""
    narrow, wide, weight = structure.main.law.errors(draws.flat).T
    chains, response = range(draws.shape[0]), structure.response
    starts = np.array([child_seed(seed, "census", chain) for chain in chains], dtype=np.uint64)
    power = math.nan if response.kind == "identity" else response.power
    table, area_shift = np.empty((0, 0, 0), np.float32), np.empty((0, 0))
    typical, knots, heaps, shifts = draws.mean_of, np.zeros((2, 1)), NO_HEAPS, np.zeros(len(weight))
    if errors and structure.amount:
        table, area_shift = errors.tables(draws, numbers)
        typical, knots, heaps = errors.typical, errors.knots, errors.heaps
    if errors and structure.presence:
        shifts = errors.odds_shifts(draws, numbers)
    mean, spread, presence = (own.stacked(draws.flat) for own in _sums(structure))
    centre, tail = _normal_tables()
    return Posterior(
        mean,
        spread,
        presence,
        np.array([_cluster_sd(part, draws) for part in (structure.amount, structure.presence)]),
        shifts,
        np.sqrt(narrow),
        np.sqrt(wide),
        np.round(weight * 2**24).astype(np.int64),
        table,
        SLOT_OF_CELL,
        _sums(structure)[0].stacked(typical),
        knots,
        area_shift,
        heaps,
        (starts[:, None] + numbers.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15)).ravel(),
        (power, response.offset, response.factor, response.shift),
        errors.limits if errors else (structure.least, structure.limits[1]),
        structure.levels,
        centre,
        tail,
    )


def for_rates_alone(posterior: Posterior, units: CensusUnits) -> tuple[Posterior, CensusUnits]:
    """Take logs of the lines, where that changes no rate and spares each draw an exponential."""
    power, offset, factor, shift = posterior.transform
    is_altered = posterior.heaps.values.size or posterior.presence.firsts.size
    if power != 0 or is_altered or np.isfinite(posterior.limits).any():
        return posterior, units
    with np.errstate(divide="ignore"):
        logs = np.log(np.maximum(units.argument + shift, 0))
    # Observed values stay on the original scale, so their lines do too.
    lines = np.where(np.isnan(units.observed)[:, None], logs, units.argument)
    untransformed = posterior._replace(transform=(math.nan, offset, factor, shift))
    return untransformed, units._replace(argument=lines)


def replayed(structure: Structure, rows: Rows) -> Replayed:
    """Replay the blocks, and set apart the clusters that have no coefficient."""
    mean, spread, presence = (own.design(rows) for own in _sums(structure))
    new = np.zeros(len(rows.area), np.int64)
    for part, design in ((structure.amount, mean), (structure.presence, presence)):
        if part and (block := part.clusters):
            k = part.mean.indexed.index(block)
            codes = design.codes[:, k]
            new = np.where((codes >= 0) & (codes < block.size), 0, codes)
            design.codes[new != 0, k], design.multipliers[new != 0, k] = 0, 0
    return Replayed(mean, spread, presence, new)
