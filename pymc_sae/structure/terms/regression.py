"""The formula's right side."""

from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.blocks import Block, Dense, Rows, Term
from pymc_sae.structure.term_context import Setting


@dataclass(frozen=True, repr=False)
class Regression(Term):
    """The design columns. A proper prior applies to the coefficients of standardised columns."""

    def learn(self, setting: Setting) -> list[Block]:
        """Build the block ``beta``."""
        return [self.block(setting.survey.coefs, setting.scale if setting.proper else np.inf)]

    def block(self, coefs: tuple[str, ...], scale: float = np.inf) -> Dense:
        """Build the block from its labels alone."""
        return Dense(
            name="beta", term=self, labels=coefs, scale=scale, learned=False, shared_dim="coef"
        )

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Give the design itself."""
        return rows.x
