"""Areas that drift away from the common trend."""

from dataclasses import dataclass

from pymc_sae.constants.priors import AREA_TRENDS_PRIOR_SCALE
from pymc_sae.structure.blocks import Block, Groups, Indexed, ReportWords, Rows, Term
from pymc_sae.structure.term_context import TermContext
from pymc_sae.tables.compound import joined


@dataclass(frozen=True, repr=False)
class AreaTrends(Term):
    """A random walk of each area's own."""

    describes_areas = True
    _report_words = ReportWords(
        summary="A random walk of each area's own, shrunk toward the common one",
        variance_of="the areas' own trends",
    )

    def learn(self, setting: TermContext) -> list[Block]:
        """Build one block, with a coefficient for every place in every period."""
        places, place = setting.survey.sorted_places
        periods = setting.periods
        block = Indexed(
            name="area_trends",
            term=self,
            labels=tuple(joined((label, text)) for label in places for text in periods.texts),
            prior=setting.walks(AREA_TRENDS_PRIOR_SCALE * setting.change_unit, len(places)),
            constants={"code": place * len(periods.labels) + periods.of_area},
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's place and period, as one code."""
        return Groups(block.constants["code"][rows.area])
