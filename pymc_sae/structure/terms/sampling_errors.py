"""The known dispersions of areas' direct estimates."""

from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.blocks import Block, Dense, Rows, Term
from pymc_sae.structure.priors import Fixed
from pymc_sae.structure.term_context import TermContext


@dataclass(frozen=True, repr=False)
class SamplingErrors(Term):
    """An offset to the errors' log SD, which every area-level model has."""

    def learn(self, setting: TermContext) -> list[Block]:
        """Build nothing, since the dispersions come from the table and not from the response."""
        return []

    def block(self, dispersion: Floats, unit_dispersion: float = 0.0) -> Dense:
        """Build the block from each area's dispersion, which is NaN if it has no estimate.

        One unit's dispersion says how far a finite population departs from the model's mean.
        """
        constants = {
            "log_sd": 0.5 * np.log(np.nan_to_num(dispersion, nan=1.0)),
            "unit_dispersion": np.array(unit_dispersion),
        }
        return Dense(
            name="sampling_errors",
            term=self,
            labels=(),
            prior=Fixed(0.0),
            to_spread=True,
            constants=constants,
        )

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Give each row's."""
        return block.constants["log_sd"][rows.area]

    @staticmethod
    def unit_dispersion(block: Block) -> float:
        """Give the dispersion of one population unit, or 0 if the model has none."""
        return float(block.constants["unit_dispersion"])
