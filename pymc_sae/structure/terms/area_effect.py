"""The area effect, which every model has."""

from dataclasses import dataclass

import numpy as np

from pymc_sae.structure.blocks import Block, Groups, Indexed, Rows, Term
from pymc_sae.structure.term_context import Setting


@dataclass(frozen=True, repr=False)
class AreaEffect(Term):
    """The effects of the areas. Their variance has the paper's flat prior, unless barred."""

    def learn(self, setting: Setting) -> list[Block]:
        """Build the block ``v``."""
        return [self.block(setting.area_labels, 0.5 * setting.scale if setting.proper else np.inf)]

    def block(self, areas: tuple[str, ...], scale: float = np.inf) -> Indexed:
        """Build the block from its labels alone."""
        return Indexed(name="v", term=self, labels=areas, scale=scale, shared_dim="area")

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's area."""
        return Groups(rows.area)
