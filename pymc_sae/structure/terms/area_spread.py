"""Errors that are wider in some areas than in others."""

from dataclasses import dataclass

from pymc_sae.constants.priors import AREA_SPREAD_PRIOR_SCALE
from pymc_sae.structure.blocks import Block, Groups, Indexed, ReportWords, Rows, Term, place_codes
from pymc_sae.structure.priors import Independent
from pymc_sae.structure.term_context import TermContext


@dataclass(frozen=True, repr=False)
class AreaSpread(Term):
    """Each area's own log SD of the errors, shrunk toward the common one."""

    _report_words = ReportWords(
        summary="Each area's own log SD of the errors, shrunk toward the common one",
        variance_of="each area's own log SD of the errors",
    )

    def learn(self, setting: TermContext) -> list[Block]:
        """Build one block, indexed by area."""
        block = Indexed(
            name="area_spread",
            term=self,
            prior=Independent(AREA_SPREAD_PRIOR_SCALE),
            to_spread=True,
            **setting.lasting_areas,
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's area."""
        return Groups(place_codes(block, rows))
