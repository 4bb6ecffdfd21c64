"""A random effect of any column of labels."""

from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.priors import EFFECT_PRIOR_SCALE
from pymc_sae.errors import DataError
from pymc_sae.structure.blocks import (
    Block,
    Groups,
    Indexed,
    ReportWords,
    Rows,
    Term,
    block_name,
    column_name,
)
from pymc_sae.structure.priors import Independent
from pymc_sae.structure.term_context import TermContext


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

    serves_areas = True
    _report_words = ReportWords(
        summary="A normal effect for each label of a column, such as occupation or province",
        variance_of="a normal effect for each label of a column",
    )

    def __post_init__(self) -> None:
        column_name(self, self.column)

    def learn(self, setting: TermContext) -> list[Block]:
        """Build one block, with a coefficient for each label in the population."""
        position, labels = setting.labels(self.column)
        rows = setting.rows
        codes = rows.column(position)
        n_labels = len(np.unique(codes))
        place = setting.survey.sorted_places[1][rows.area]
        n_areas = len(np.unique(place))
        n_pairs = len(np.unique(np.column_stack([codes, place]), axis=0))
        if n_pairs == n_labels == n_areas:
            raise DataError(f"{quoted(self.column)} names the areas, which have an effect already.")
        if n_labels in (1, len(codes)):
            raise DataError(
                f"{quoted(self.column)} must put the sampled units in groups, but they have "
                f"{'one label' if n_labels == 1 else 'a label each'}."
            )
        block = Indexed(
            name=block_name("effect", self.column),
            term=self,
            labels=labels,
            prior=Independent(EFFECT_PRIOR_SCALE * setting.scale),
            constants={"position": np.array(position)},
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's label."""
        return Groups(rows.column(block.constants["position"]).astype(np.int64))

    def subject(self, block: Block) -> str:
        """Name the column."""
        return f"the effects of {self.column!r}"
