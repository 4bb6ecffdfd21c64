"""The `Simulator` for a census of cells, when the response is continuous."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, slices
from pymc_sae._runtime.compile.jit import helper, kernel
from pymc_sae._runtime.kernels.matmul import (
    TILE_DRAWS,
    TILE_ROWS,
    BlockDesign,
    Stacked,
    evaluate_rows,
)
from pymc_sae.constants.prediction import LARGEST_PREDICTION
from pymc_sae.estimation.prediction.census.cell_distribution import (
    CellDistribution,
    chance_above_hurdle,
    lines_on_model_scale,
)
from pymc_sae.estimation.prediction.census.cell_sums import Summand, cell_sums
from pymc_sae.estimation.prediction.census.error_strata import (
    ErrorStrata,
    FamilyStrata,
    SampleStrata,
)
from pymc_sae.estimation.prediction.census.exact_sums import two_sum
from pymc_sae.estimation.prediction.census.hashing import (
    BINARY_PART,
    CLUSTER_SALT,
    HashedNoise,
    scrambled,
    unit_keys,
)
from pymc_sae.estimation.prediction.census.kernel_arrays import Posterior, kernel_arrays
from pymc_sae.estimation.prediction.census.posterior import (
    KNOWN_CLUSTER,
    UNNAMED_CLUSTER,
    CensusPosterior,
    CensusUnits,
    set_new_clusters_apart,
)
from pymc_sae.estimation.targets.target import Target
from pymc_sae.structure.blocks import Rows
from pymc_sae.structure.families.symmetric import SymmetricErrors
from pymc_sae.structure.model import Part

# Cells and draws at a time: the arrays then stay in the cache.
_CELLS_AT_A_TIME = 256
_DRAWS_AT_A_TIME = 128

_two_sum = helper(_nrt=False)(two_sum)


@kernel(_nrt=False)
def _evaluate_into(
    design: BlockDesign, stacked: Stacked, start: int, stop: int, out: Floats
) -> None:
    evaluate_rows(design, 0, len(design.offset), stacked, start, stop, out)


def _evaluated(design: BlockDesign, stacked: Stacked, draws: slice) -> Floats:
    """Return a (draw, cell) linear predictor, whose rounding does not depend on the chunk."""
    n_cells = len(design.offset)
    n_draws = draws.stop - draws.start
    padded = np.empty((n_cells + TILE_ROWS, n_draws + TILE_DRAWS))
    _evaluate_into(design, stacked, draws.start, draws.stop, padded)
    return np.ascontiguousarray(padded[:n_cells, :n_draws].T)


@kernel(_nrt=False)
def _add_to_groups(sums: Floats, groups: Ints, first_draw: int, high: Floats, low: Floats) -> None:
    """Add (target, draw, cell) sums to ``high``, and the rounding errors of that to ``low``."""
    n_targets, n_draws, n_cells = sums.shape
    for target in range(n_targets):
        for cell in range(n_cells):
            for draw in range(n_draws):
                place = (target, groups[cell], first_draw + draw)
                total, error = _two_sum(high[place], sums[target, draw, cell])
                high[place] = total
                low[place] += error


class _PartCells(NamedTuple):
    """One part of the model on some cells."""

    mean: BlockDesign
    spread: BlockDesign
    new_cluster: Ints  # as `set_new_clusters_apart` returns it

    def take(self, cells: Ints) -> "_PartCells":
        return _PartCells(self.mean.take(cells), self.spread.take(cells), self.new_cluster[cells])


def _similar_cells(places: Floats, new_cluster: Ints) -> Iterator[Ints]:
    """Yield batches of cells that lie between the same bands, and all name a cluster or do not."""
    classes = 2 * places.astype(int) + (new_cluster == UNNAMED_CLUSTER)
    for cell_class in np.unique(classes):
        cells = np.flatnonzero(classes == cell_class)
        for batch in slices(len(cells), _CELLS_AT_A_TIME):
            yield cells[batch]


@dataclass(frozen=True)
class ContinuousCells:
    """Draws each cell's sums as `cell_sums` describes. It simulates no single units."""

    posterior: CensusPosterior
    errors: ErrorStrata
    arrays: Posterior  # the same draws, arranged for compiled loops
    uses_kernel: bool = True  # for the integrals

    @classmethod
    def of(cls, posterior: CensusPosterior) -> "ContinuousCells":
        """Arrange the draws, and cut each one's errors into strata."""
        family = posterior.structure.main.family
        assert isinstance(family, SymmetricErrors)
        errors: ErrorStrata
        if posterior.sample_errors is None:
            errors = FamilyStrata.of(family, family.values(posterior.draws.__getitem__))
        else:
            has_heaps = posterior.finishing.heaps.values.size > 0
            errors = SampleStrata.of(posterior.sample_errors.quantiles, has_heaps)
        arrays = kernel_arrays(posterior)
        # Unlike the kernel for units, this one meets long-tailed errors, which can overflow.
        least, most = arrays.limits
        if posterior.structure.response.power >= 0:
            most = min(most, LARGEST_PREDICTION)
        return cls(posterior, errors, arrays._replace(limits=(least, most)))

    @property
    def n_draws(self) -> int:
        """The number of draws."""
        return len(self.posterior.keys)

    def replayed(self, rows: Rows) -> list[_PartCells]:
        """Replay each part's blocks on some cells."""
        result = []
        for part in self.posterior.structure.parts:
            mean = part.mean.design(rows)
            new_cluster = set_new_clusters_apart(part, mean)
            result.append(_PartCells(mean, part.spread.design(rows), new_cluster))
        return result

    def simulate(self, units: CensusUnits, replayed: list[_PartCells], draws: slice) -> Floats:
        """Refuse, since a cell has no one value."""
        raise NotImplementedError("a census of cells gives only sums")

    def _places(self, mean: BlockDesign) -> Floats:
        """Return the cells' places among the bands."""
        typical = _evaluated(mean, self.arrays.typical, slice(0, 1))[0]
        return np.interp(typical, *self.arrays.knots)

    def _fitted(self, part: Part, cells: _PartCells, draws: slice) -> tuple[Floats, Floats | None]:
        """Return a part's linear predictor, and the SD of the effect that each unit adds to it."""
        coefficients = self.arrays.log_odds if part.family.is_binary else self.arrays.mean
        fitted = _evaluated(cells.mean, coefficients, draws)
        if part.clusters is None:
            return fitted, None
        cluster_sd = np.sqrt(self.posterior.draws[part.clusters.variance][draws, None])
        if (cells.new_cluster == UNNAMED_CLUSTER).all():
            return fitted, cluster_sd
        # A named cluster gets the effect that its units would get.
        keys = scrambled(~cells.new_cluster.astype(np.uint64)) + CLUSTER_SALT
        if part.family.is_binary:
            keys += np.uint64(BINARY_PART)
        normal, _ = HashedNoise(self.posterior.keys[draws], scrambled(keys)).normal_and_uniform()
        effects = np.where(cells.new_cluster == KNOWN_CLUSTER, 0.0, cluster_sd * normal)
        return fitted + effects, None

    def _distribution(
        self, cells: _PartCells, places: Floats, counts: Floats, draws: slice
    ) -> CellDistribution:
        main = self.posterior.structure.main
        location, effect_sd = self._fitted(main, cells, draws)
        spread = np.ones((1, 1))
        if main.spread.blocks:
            spread = np.exp(_evaluated(cells.spread, self.arrays.spread, draws))
        if self.posterior.sample_errors is not None:
            area_shifts = self.posterior.sample_errors.area_shifts
            area = np.minimum(cells.mean.codes[:, 0], len(area_shifts) - 1)
            location += spread * area_shifts[area, draws].T
        return CellDistribution(
            structure=self.posterior.structure,
            finishing=self.posterior.finishing,
            kernel_arrays=self.arrays if self.uses_kernel else None,
            errors=self.errors,
            draws=draws,
            location=location,
            spread=spread,
            effect_sd=None if effect_sd is None else effect_sd / spread,
            places=places,
            tail_chance=self.errors.tail_chance(np.floor(counts)),
        )

    def _chance_above(self, parts: list[_PartCells], draws: slice) -> Floats | None:
        """Return the chance of passing the hurdle, if there is one."""
        hurdle = self.posterior.structure.hurdle
        if hurdle is None:
            return None
        log_odds, effect_sd = self._fitted(hurdle, parts[1], draws)
        return chance_above_hurdle(log_odds + self.posterior.odds_shift[draws, None], effect_sd)

    def _summand(self, kind: str, argument: Floats) -> Summand:
        if kind != "poverty_rate":
            return Summand(kind, argument, None)
        posterior = self.posterior
        threshold = lines_on_model_scale(posterior.structure, posterior.finishing, argument)
        return Summand(kind, argument, threshold)

    def add_sums(
        self,
        units: CensusUnits,
        replayed: list[_PartCells],
        targets: list[Target],
        line_factors: Floats,
        high: Floats,
        low: Floats,
    ) -> None:
        """Add the cells to weighted sums, as `Simulator` describes."""
        if (line_factors != 1).any() or not np.isnan(units.observed).all():
            raise NotImplementedError("a census of cells has no median, and no sampled units")
        all_summands = [
            self._summand(target.kind, argument)
            for target, argument in zip(targets, units.argument.T, strict=True)
        ]
        places = self._places(replayed[0].mean)
        for cells in _similar_cells(places, replayed[0].new_cluster):
            parts = [part.take(cells) for part in replayed]
            summands = [summand.take(cells) for summand in all_summands]
            counts = units.n_units[cells]
            for draws in slices(self.n_draws, _DRAWS_AT_A_TIME):
                distribution = self._distribution(parts[0], places[cells], counts, draws)
                chance_above = self._chance_above(parts, draws)
                noise = HashedNoise(self.posterior.keys[draws], unit_keys(units.position[cells]))
                # The log of 0 leaves a target undefined, and so may a far node that is not used.
                with np.errstate(invalid="ignore", over="ignore"):
                    sums = cell_sums(distribution, summands, counts, chance_above, noise)
                sums *= units.weight[cells]
                _add_to_groups(sums, units.group[cells], draws.start, high, low)
