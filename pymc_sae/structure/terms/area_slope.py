"""A slope that differs between areas."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.kernels.matmul import row_products
from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.automatic import NEGLIGIBLE_SD_SHARE
from pymc_sae.constants.priors import AREA_SLOPE_PRIOR_SCALE
from pymc_sae.errors import DataError
from pymc_sae.structure.blocks import (
    Block,
    Constants,
    Groups,
    Indexed,
    ReportWords,
    Rows,
    Term,
    block_name,
    column_name,
    place_codes,
)
from pymc_sae.structure.priors import Independent
from pymc_sae.structure.term_context import TermContext


def _covariate(constants: Constants, rows: Rows) -> Floats:
    """Return what the slope multiplies: the pilot regression's fitted value, or a column."""
    is_of_fitted_value = "pilot" in constants
    if is_of_fitted_value:
        return row_products(rows.x, constants["pilot"])
    return rows.column(constants["position"])


@dataclass(frozen=True, repr=False)
class AreaSlope(Term):
    """Each area's own departure from the common slope, shrunk toward 0.

    The column is measured from its population mean in the area, so the area effect stays the
    area's average departure.

    Parameters
    ----------
    column : str, optional
        A column of numbers. By default, the fitted value of a quick regression, so that all the
        covariates matter more in some areas than in others.
    """

    column: str | None = None

    _report_words = ReportWords(
        summary="Each area's own departure from the common slope, shrunk toward 0",
        variance_of="each area's own departure from the common slope",
    )

    def __post_init__(self) -> None:
        if self.column is not None:
            column_name(self, self.column)

    def learn(self, setting: TermContext) -> list[Block]:
        """Build one block, indexed by area."""
        if self.column is None:
            area_means = row_products(setting.survey.areas.means, setting.pilot)
            constants = {"pilot": setting.pilot, "means": area_means}
        else:
            position = setting.number(self.column)
            area_means = setting.area_means(position)
            constants = {"position": np.array(position), "means": area_means}
        values = _covariate(constants, setting.rows)
        within_sd = float((values - area_means[setting.rows.area]).std())
        if within_sd <= NEGLIGIBLE_SD_SHARE * values.std() or np.ptp(values) == 0:
            if self.column is None:
                return []
            raise DataError(f"{quoted(self.column)} does not vary within areas, so has no slope.")
        # The fitted value is in the response's units.
        covariate_sd = float(setting.y.std()) if self.column is None else within_sd
        block = Indexed(
            name=block_name("area_slope", self.column or ""),
            term=self,
            prior=Independent(AREA_SLOPE_PRIOR_SCALE * setting.scale / covariate_sd),
            multiplied=True,
            **setting.lasting_areas,
        )
        return [replace(block, constants={**block.constants, **constants})]

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's area, and its distance from the area's mean."""
        area_means = block.constants["means"]
        distances = _covariate(block.constants, rows) - area_means[rows.area]
        return Groups(place_codes(block, rows), distances)

    def subject(self, block: Block) -> str:
        """Name any column."""
        common = "the common slope" if self.column is None else f"the slope on {self.column!r}"
        return f"each area's own departure from {common}"
