"""A slope that differs between areas."""

from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.kernels.matmul import times
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.structure.blocks import Block, Groups, Indexed, Rows, Term, block_name, column_name
from pymc_sae.structure.term_context import Setting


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

    def __post_init__(self) -> None:
        if self.column is not None:
            column_name(self, self.column)

    def learn(self, setting: Setting) -> list[Block]:
        """Build one block, indexed by area."""
        if self.column is None:
            own = {
                "pilot": setting.pilot,
                "means": times(setting.survey.areas.means, setting.pilot),
            }
        else:
            position = setting.number(self.column)
            own = {"position": np.array(position), "means": setting.area_means(position)}
        values = self._values(own, setting.rows)
        within = float((values - own["means"][setting.rows.area]).std())
        if within <= 1e-6 * values.std() or not np.ptp(values):
            if self.column is None:
                return []
            raise DataError(f"{quoted(self.column)} does not vary within areas, so has no slope.")
        block = Indexed(
            name=block_name("area_slope", self.column or ""),
            term=self,
            labels=setting.area_labels,
            scale=0.3 * setting.scale / (float(setting.y.std()) if self.column is None else within),
            shared_dim="area",
            multiplied=True,
            constants=own,
        )
        return [block]

    @staticmethod
    def _values(own: dict[str, Floats], rows: Rows) -> Floats:
        return times(rows.x, own["pilot"]) if "pilot" in own else rows.column(own["position"])

    def replay(self, block: Block, rows: Rows) -> Groups:
        """Give each row's area, and its distance from the area's mean."""
        own = dict(block.constants)
        return Groups(rows.area, self._values(own, rows) - own["means"][rows.area])
