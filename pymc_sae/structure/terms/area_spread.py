"""Errors that are wider in some areas than in others."""

from dataclasses import dataclass

from pymc_sae.structure.blocks import Block, Groups, Indexed, Rows, Term
from pymc_sae.structure.term_context import Setting


@dataclass(frozen=True, repr=False)
class AreaSpread(Term):
    """Each area's own log SD of the errors, shrunk toward the common one."""

    def learn(self, setting: Setting) -> list[Block]:
        """Build one block, indexed by area."""
        block = Indexed(
            name="area_spread",
            term=self,
            labels=setting.area_labels,
            scale=0.2,
            to_spread=True,
            shared_dim="area",
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's area."""
        return Groups(rows.area)
