"""What an area has in every period."""

from dataclasses import dataclass

from pymc_sae.constants.priors import AREA_EFFECT_PRIOR_SCALE
from pymc_sae.data.regression.basis import has_intercept
from pymc_sae.structure.blocks import Block, Groups, Indexed, ReportWords, Rows, Term
from pymc_sae.structure.priors import Centred, Independent
from pymc_sae.structure.term_context import TermContext


@dataclass(frozen=True, repr=False)
class LastingEffect(Term):
    """An effect of each area that does not change. Every model of several periods has it."""

    is_part_of_bym2: bool = False

    describes_areas = True
    _report_words = ReportWords(
        summary="An effect of each area that lasts through all periods",
        variance_of="the areas' lasting effects",
    )

    def __repr__(self) -> str:
        return "LastingEffect()"

    def learn(self, setting: TermContext) -> list[Block]:
        """Build one block, indexed by place."""
        labels, place = setting.survey.sorted_places
        scale = AREA_EFFECT_PRIOR_SCALE * setting.scale
        prior = Independent(scale)
        # In BYM2 their variance may be near 0, and a mean that is confounded with the intercept
        # then makes NUTS diverge. Leaving that mean to the intercept changes no prediction.
        if self.is_part_of_bym2 and has_intercept(setting.rows.x) and len(labels) > 1:
            prior = Centred(scale, len(labels))
        return [
            Indexed(
                name="lasting", term=self, labels=labels, prior=prior, constants={"place": place}
            )
        ]

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's place."""
        return Groups(block.constants["place"][rows.area])
