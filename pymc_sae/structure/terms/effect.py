"""A random effect of any column of labels."""

from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.structure.blocks import Block, Groups, Indexed, Rows, Term, block_name, column_name
from pymc_sae.structure.term_context import Setting


@dataclass(frozen=True, repr=False)
class Effect(Term):
    """A normal effect for each label of a column, such as occupation or province.

    The effects are shrunk toward 0, so rare labels do no harm, and a label that the sample lacks
    is predicted too. With ``means=``, each area must have just one label.

    Parameters
    ----------
    column : str
        A column of both tables.
    """

    column: str

    def __post_init__(self) -> None:
        column_name(self, self.column)

    def learn(self, setting: Setting) -> list[Block]:
        """Build one block, with a coefficient for each label in the population."""
        position, labels = setting.labels(self.column)
        rows = setting.rows
        codes = rows.column(position)
        pairs = len(np.unique(np.c_[codes, rows.area], axis=0))
        if pairs == len(np.unique(codes)) == len(np.unique(rows.area)):
            raise DataError(f"{quoted(self.column)} names the areas, which have an effect already.")
        if len(np.unique(codes)) in (1, len(codes)):
            raise DataError(
                f"{quoted(self.column)} must put the sampled units in groups, but they have "
                f"{'one label' if np.ptp(codes) == 0 else 'a label each'}."
            )
        block = Indexed(
            name=block_name("effect", self.column),
            term=self,
            labels=labels,
            scale=0.2 * setting.scale,
            constants={"position": np.array(position)},
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's label."""
        return Groups(rows.column(block.constants["position"]).astype(np.int64))
