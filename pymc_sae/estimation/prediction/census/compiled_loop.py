"""The census kernel, as a `Simulator`."""

from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.estimation.prediction.census import kernel
from pymc_sae.estimation.prediction.census.kernel_arrays import (
    Posterior,
    Replayed,
    kernel_arrays,
    replayed,
)
from pymc_sae.estimation.prediction.census.posterior import CensusPosterior, CensusUnits
from pymc_sae.estimation.targets.target import Target
from pymc_sae.structure.blocks import Rows
from pymc_sae.structure.model import Structure


@dataclass(frozen=True)
class CompiledLoop:
    """A speed-up of `PlainLoop`, which draws the same random numbers."""

    structure: Structure
    arrays: Posterior

    @classmethod
    def of(cls, posterior: CensusPosterior) -> "CompiledLoop":
        """Arrange the draws for the kernel."""
        return cls(posterior.structure, kernel_arrays(posterior))

    @property
    def n_draws(self) -> int:
        """The number of draws."""
        return self.arrays.keys.size

    def replayed(self, rows: Rows) -> Replayed:
        """Replay the model's blocks on some rows."""
        return replayed(self.structure, rows)

    def simulate(self, units: CensusUnits, replayed: Replayed, draws: slice) -> Floats:
        """Return the units' values on the original scale, as (unit, draw)."""
        return kernel.simulate(self.arrays, units, replayed, draws.start, draws.stop)

    def add_sums(
        self,
        units: CensusUnits,
        replayed: Replayed,
        targets: list[Target],
        line_factors: Floats,
        high: Floats,
        low: Floats,
    ) -> None:
        """Add the units to weighted sums, as `Simulator` describes."""
        kinds = np.array([kernel.CODE_OF_KIND[target.kind] for target in targets])
        kernel.add_sums(self.arrays, units, replayed, kinds, line_factors, high, low)
