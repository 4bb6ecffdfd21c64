"""The periods' effects."""

from dataclasses import dataclass

from pymc_sae.constants.priors import COMMON_TREND_PRIOR_SCALE
from pymc_sae.structure.blocks import Block, Groups, Indexed, ReportWords, Rows, Term
from pymc_sae.structure.term_context import TermContext


@dataclass(frozen=True, repr=False)
class CommonTrend(Term):
    """A random walk that all areas share. Every model of several periods has it."""

    _report_words = ReportWords(
        summary="A random walk over the periods, which all areas share",
        variance_of="the periods' effects",
    )

    def learn(self, setting: TermContext) -> list[Block]:
        """Build one block, indexed by period."""
        block = Indexed(
            name="trend",
            term=self,
            labels=setting.periods.texts,
            prior=setting.walks(COMMON_TREND_PRIOR_SCALE * setting.scale),
            constants={"period": setting.periods.of_area},
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's period."""
        return Groups(block.constants["period"][rows.area])
