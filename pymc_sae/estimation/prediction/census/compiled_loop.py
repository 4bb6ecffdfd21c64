"""The census kernel, as a `Simulator`."""

import math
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


def _is_fixed_rate(target: Target) -> bool:
    return target.kind == "poverty_rate" and not target.relative


def _in_logs(arrays: Posterior, units: CensusUnits) -> tuple[Posterior, CensusUnits]:
    """Leave the predictions in logs, and take logs of the poverty lines to match."""
    _, offset, factor, shift = arrays.transform
    with np.errstate(divide="ignore"):
        log_lines = np.log(np.maximum(units.argument + shift, 0))
    # Observed values stay on the original scale, so their lines do too.
    is_predicted = np.isnan(units.observed)[:, None]
    lines = np.where(is_predicted, log_lines, units.argument)
    no_transform = (math.nan, offset, factor, shift)
    return arrays._replace(transform=no_transform), units._replace(argument=lines)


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

    @property
    def _only_exponentiates(self) -> bool:
        """Whether a prediction is the exponential of its log, with no limit, heap or zero."""
        is_limited = np.isfinite(self.arrays.limits).any()
        is_altered = is_limited or self.arrays.heaps.values.size or self.structure.binary_part
        return self.structure.response.kind == "log" and not is_altered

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
        arrays = self.arrays
        if self._only_exponentiates and all(_is_fixed_rate(target) for target in targets):
            arrays, units = _in_logs(arrays, units)  # which saves an eighth of the time
        kernel.add_sums(arrays, units, replayed, kinds, line_factors, high, low)
