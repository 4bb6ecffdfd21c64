"""The terms that a model has because its data have periods."""

from collections.abc import Sequence

from pymc_sae.constants.automatic import FEWEST_PERIODS_FOR_AREA_TRENDS
from pymc_sae.data.survey import Survey
from pymc_sae.structure.blocks import Term
from pymc_sae.structure.terms.area_trends import AreaTrends
from pymc_sae.structure.terms.common_trend import CommonTrend
from pymc_sae.structure.terms.drifting_spread import DriftingSpread
from pymc_sae.structure.terms.lasting_effect import LastingEffect

# Users never name these, so they are not in `pymc_sae.terms`.
TIME_TERMS = (LastingEffect, CommonTrend, AreaTrends, DriftingSpread)


def time_terms(survey: Survey, others: Sequence[Term]) -> list[Term]:
    """List those of every model. The area effect is then the independent part of each period."""
    if survey.periods is None:
        return []
    is_part_of_bym2 = any(term.is_spatial_share for term in others)
    terms: list[Term] = [LastingEffect(is_part_of_bym2), CommonTrend()]
    if len(survey.periods.surveyed) >= FEWEST_PERIODS_FOR_AREA_TRENDS:
        terms.append(AreaTrends())
    return terms
