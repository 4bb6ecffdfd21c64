"""The area effect, which every model has."""

from dataclasses import dataclass

from pymc_sae.constants.priors import AREA_EFFECT_PRIOR_SCALE
from pymc_sae.structure.blocks import Block, Groups, Indexed, ReportWords, Rows, Term
from pymc_sae.structure.priors import BlockPrior, FlatVariance, Independent
from pymc_sae.structure.term_context import TermContext


@dataclass(frozen=True, repr=False)
class AreaEffect(Term):
    """The effects of the areas. Their variance has the paper's flat prior, unless barred."""

    _report_words = ReportWords(
        summary="The effects of the areas",
        variance_of="the effects of the areas",
    )

    def learn(self, setting: TermContext) -> list[Block]:
        """Build the block ``v``."""
        prior = Independent(AREA_EFFECT_PRIOR_SCALE * setting.scale) if setting.proper else None
        return [self.block(setting.area_labels, prior)]

    def block(self, areas: tuple[str, ...], prior: BlockPrior | None = None) -> Indexed:
        """Build the block from its labels alone."""
        prior = prior or FlatVariance()
        return Indexed(name="v", term=self, labels=areas, prior=prior, shared_dim="area")

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's area."""
        return Groups(rows.area)
