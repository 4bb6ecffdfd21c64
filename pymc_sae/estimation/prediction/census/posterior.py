"""What is needed to simulate census units, by the plain loop or by the kernel."""

from dataclasses import dataclass
from typing import Any, NamedTuple, Protocol

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.kernels.matmul import BlockDesign
from pymc_sae.estimation.prediction.census.hashing import draw_keys
from pymc_sae.estimation.prediction.rule import Finishing
from pymc_sae.estimation.prediction.sample_errors.resampling import SampleErrors
from pymc_sae.estimation.targets.target import Target
from pymc_sae.sampling.run import Run
from pymc_sae.structure.blocks import Rows
from pymc_sae.structure.model import Part, Structure

# In place of a new cluster's code, which is above those of the sampled clusters and so above 0.
KNOWN_CLUSTER = 0  # the survey visited it, or the model has no clusters
UNNAMED_CLUSTER = -1  # the census does not say which it is, so the unit draws its own effect


class CensusUnits(NamedTuple):
    """Some census units."""

    position: Ints
    group: Ints
    n_units: Floats  # that the row stands for
    weight: Floats  # of each of them
    observed: Floats  # NaN for a unit that must be predicted
    argument: Floats  # (unit, summed target): its line, or other argument


class TabulatedErrors(NamedTuple):
    """The sample's errors in each draw."""

    quantiles: Any  # (draw, band, slot)
    area_shifts: Floats  # (area, draw), or one row for all
    typical: dict[str, Floats]  # one draw of the coefficients, whose fitted values place the units
    knots: Floats  # from those fitted values to places among the bands


@dataclass(frozen=True)
class CensusPosterior:
    """A model and some of its draws."""

    structure: Structure
    draws: dict[str, Floats]  # with the chains end to end
    keys: Any  # of each draw's random numbers
    finishing: Finishing
    sample_errors: TabulatedErrors | None
    level_shifts: Floats  # (part, draw): added to the linear predictors

    @property
    def odds_shift(self) -> Floats:
        """By draw: what is added to the log odds of the binary part, which is the last."""
        return np.ascontiguousarray(self.level_shifts[-1])

    @classmethod
    def of(cls, run: Run, numbers: Ints, errors: SampleErrors | None) -> "CensusPosterior":
        """Take these draws of each chain, with errors from the sample or else from the family."""
        structure = run.structure
        draws = run.draws.take(numbers)
        keys = draw_keys(run.settings.seed, draws.shape[0], numbers)
        tabulated = None
        if errors and run.family.has_errors:
            typical = {block.name: errors.typical(block.name) for block in structure.main.mean}
            tabulated = TabulatedErrors(*errors.tables(draws, numbers), typical, errors.knots)
        level_shifts = np.zeros((len(structure.parts), len(keys)))
        if errors:
            level_shifts = errors.level_shifts(draws, numbers)
        return cls(
            structure.without_averages(),
            {name: draws.flat(name) for name in structure.variables},
            keys,
            errors.finishing if errors else Finishing.of_model(structure),
            tabulated,
            level_shifts,
        )


class Simulator(Protocol):
    """Simulates census units. It goes to a worker with each task."""

    @property
    def n_draws(self) -> int:
        """The number of draws."""

    def replayed(self, rows: Rows) -> Any:
        """Replay the model's blocks on some rows, for the two methods below."""

    def simulate(self, units: CensusUnits, replayed: Any, draws: slice) -> Floats:
        """Return the units' values on the original scale, as (unit, draw)."""

    def add_sums(
        self,
        units: CensusUnits,
        replayed: Any,
        targets: list[Target],
        line_factors: Floats,
        high: Floats,
        low: Floats,
    ) -> None:
        """Add the units to weighted sums of shape (target, group, draw).

        A line is the unit's argument times the (target, draw) factor. Each sum is kept as
        ``high + low``, twice a float's precision, so that its rounded value does not depend on the
        order in which chunks are added.
        """


def set_new_clusters_apart(part: Part, design: BlockDesign) -> Ints:
    """Take the clusters that have no coefficient out of a design, in place.

    Return for each row KNOWN_CLUSTER, UNNAMED_CLUSTER, or the code of its new cluster.
    """
    if part.clusters is None:
        return np.full(len(design.offset), KNOWN_CLUSTER, np.int64)
    column = part.mean.indexed.index(part.clusters)
    codes = design.codes[:, column]
    is_known = (codes >= 0) & (codes < part.clusters.size)
    new_cluster = np.where(is_known, KNOWN_CLUSTER, codes)
    new_cluster[codes < 0] = UNNAMED_CLUSTER
    design.codes[~is_known, column] = 0
    design.multipliers[~is_known, column] = 0
    return new_cluster
