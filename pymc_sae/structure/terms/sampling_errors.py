"""The known dispersions of areas' direct estimates."""

from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae.data.survey import Survey
from pymc_sae.structure.blocks import Block, Dense, Rows, Term
from pymc_sae.structure.priors import Fixed
from pymc_sae.structure.term_context import TermContext


@dataclass(frozen=True)
class ErrorPairs:
    """Autoregressive errors, as a weight on each row's likelihood and a penalty on differences.

    For normal errors that is their joint density. For others, its gradient is still linear in the
    residuals, so it biases nothing.
    """

    earlier: Ints  # the rows of one place in successive rounds
    later: Ints
    difference_precision: Floats  # of their standardised errors
    weight: Floats  # by row
    sd: Floats


@dataclass(frozen=True, repr=False)
class SamplingErrors(Term):
    """An offset to the errors' log SD, which every area-level model has."""

    def learn(self, setting: TermContext) -> list[Block]:
        """Build nothing, since the dispersions come from the table and not from the response."""
        return []

    def block(
        self,
        survey: Survey,
        dispersion: Floats,
        variance: Floats,
        unit_dispersion: float = 0.0,
        turnover: float = 0.0,
    ) -> Dense:
        """Build the block from each area's dispersion, which is NaN if it has no estimate.

        Correlated errors are measured against a ``variance`` that does not move with the fit.
        One unit's dispersion says how far a finite population departs from the model's mean. The
        covariates' moves between periods have ``turnover`` times that variance.
        """
        constants = {
            "log_sd": 0.5 * np.log(np.nan_to_num(dispersion, nan=1.0)),
            "unit_dispersion": np.array(unit_dispersion),
        }
        if turnover:
            constants["turnover"] = np.array(turnover)
        periods = survey.periods
        if periods is not None and survey.error_correlation:
            constants |= {
                "correlation": np.array(survey.error_correlation),
                "sd": np.sqrt(np.nan_to_num(variance, nan=1.0)),
                "place": survey.sorted_places[1],
                "round": np.cumsum(periods.is_surveyed)[periods.of_area],
            }
        return Dense(
            name="sampling_errors",
            term=self,
            labels=(),
            prior=Fixed(0.0),
            to_spread=True,
            constants=constants,
        )

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Give each row's."""
        return block.constants["log_sd"][rows.area]

    @staticmethod
    def error_pairs(block: Block, area: Ints) -> ErrorPairs | None:
        """Describe the correlations among some areas' errors, if the block has any."""
        if "correlation" not in block.constants:
            return None
        place = block.constants["place"][area]
        survey_round = block.constants["round"][area]
        order = np.lexsort((survey_round, place))
        is_pair = np.diff(place[order]) == 0
        earlier = order[:-1][is_pair]
        later = order[1:][is_pair]
        correlation = block.constants["correlation"] ** (
            survey_round[later] - survey_round[earlier]
        )
        taken = np.tile(correlation / (1 + correlation), 2)
        return ErrorPairs(
            earlier,
            later,
            difference_precision=correlation / (1 - correlation**2),
            weight=1 - sum_by(np.r_[earlier, later], taken, len(area)),
            sd=block.constants["sd"][area],
        )

    @staticmethod
    def unit_dispersion(block: Block) -> float:
        """Give the dispersion of one population unit, or 0 if the model has none."""
        return float(block.constants["unit_dispersion"])

    @staticmethod
    def turnover(block: Block) -> float:
        """Give the variance of the covariates' moves over a finite population's, or 0."""
        return float(block.constants.get("turnover", 0.0))
