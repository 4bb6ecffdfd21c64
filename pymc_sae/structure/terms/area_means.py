"""The areas' averages, as covariates."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.automatic import AREA_MEANS_MARGIN_SDS, NEGLIGIBLE_SD_SHARE
from pymc_sae.constants.priors import AREA_MEANS_PRIOR_SCALE
from pymc_sae.structure.blocks import Block, Dense, ReportWords, Rows, Term
from pymc_sae.structure.priors import Independent
from pymc_sae.structure.term_context import TermContext


def _area_covariates(context: TermContext) -> dict[str, Floats]:
    """Return, by name, the areas' means and log sizes that differ between the sampled areas."""
    rows = context.rows
    sizes = context.survey.areas.size
    covariates = {}
    for column in context.varying:
        means = context.lasting(context.area_means(column))
        # Means that differ only by rounding say nothing.
        if means[rows.area].std() > NEGLIGIBLE_SD_SHARE * float(rows.column(column).std()):
            covariates[context.name_of(column)] = means
    if not np.isnan(sizes).any():
        log_sizes = context.lasting(np.log(sizes))
        if log_sizes[rows.area].std() > NEGLIGIBLE_SD_SHARE:
            covariates["log N"] = log_sizes
    return covariates


@dataclass(frozen=True, repr=False)
class AreaMeans(Term):
    """Each design column's population mean in the unit's area, and the log of the area's size.

    A household's neighbours often say something that its own covariates do not. The coefficients
    are those of standardised columns, and are shrunk together toward 0.
    """

    _report_words = ReportWords(
        summary=(
            "Each design column's population mean in the unit's area, "
            "and the log of the area's size"
        ),
        variance_of="each design column's population mean in the unit's area",
    )

    def learn(self, setting: TermContext) -> list[Block]:
        """Build one block, with a row of constants for each area."""
        covariates = _area_covariates(setting)
        if not covariates:
            return []
        area = setting.rows.area
        table = np.column_stack(list(covariates.values()))
        table = (table - table[area].mean(axis=0)) / table[area].std(axis=0)
        # An area unlike any in the sample counts as only a little beyond the most extreme.
        lowest = table[area].min(axis=0) - AREA_MEANS_MARGIN_SDS
        highest = table[area].max(axis=0) + AREA_MEANS_MARGIN_SDS
        table = np.clip(table, lowest, highest)
        block = Dense(
            name="area_means",
            term=self,
            labels=tuple(covariates),
            prior=Independent(AREA_MEANS_PRIOR_SCALE * setting.scale),
            constants={"table": table / np.sqrt(len(covariates))},
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Give each row its area's values."""
        return block.constants["table"][rows.area]

    def columns_behind(self, block: Block, names: Sequence[str]) -> list[tuple[str, ...]]:
        """Give the column that each is the mean of. An area's size is of none."""
        return [(label,) if label in names else () for label in block.labels]
