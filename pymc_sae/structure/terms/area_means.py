"""The areas' own averages, as covariates."""

from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.blocks import Block, Dense, Rows, Term
from pymc_sae.structure.term_context import Setting


@dataclass(frozen=True, repr=False)
class AreaMeans(Term):
    """Each design column's population mean in the unit's area, and the log of the area's size.

    A household's neighbours often say something that its own covariates do not. The coefficients
    are those of standardised columns, and are shrunk together toward 0.
    """

    def learn(self, setting: Setting) -> list[Block]:
        """Build one block, with a row of constants for each area."""
        areas, rows = setting.survey.areas, setting.rows
        columns = {setting.name_of(k): setting.area_means(k) for k in setting.varying}
        # Means that differ only by rounding say nothing.
        least = [1e-6 * float(rows.column(k).std()) for k in setting.varying]
        if not np.isnan(areas.size).any():
            columns["log N"] = np.log(areas.size)
            least.append(1e-6)
        kept = {
            name: values
            for (name, values), sd in zip(columns.items(), least, strict=True)
            if values[rows.area].std() > sd
        }
        if not kept:
            return []
        table = np.column_stack(list(kept.values()))
        table = (table - table[rows.area].mean(axis=0)) / table[rows.area].std(axis=0)
        # An area unlike any in the sample counts as one SD beyond the most extreme.
        table = np.clip(table, table[rows.area].min(axis=0) - 1, table[rows.area].max(axis=0) + 1)
        block = Dense(
            name="area_means",
            term=self,
            labels=tuple(kept),
            scale=0.2 * setting.scale,
            constants={"table": table / np.sqrt(len(kept))},
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Give each row its area's values."""
        return block.constants["table"][rows.area]
