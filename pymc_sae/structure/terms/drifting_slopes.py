"""Slopes that change from period to period."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.automatic import MOST_DRIFTING_COLUMNS
from pymc_sae.constants.priors import DRIFTING_SLOPES_PRIOR_SCALE
from pymc_sae.errors import DataError
from pymc_sae.structure.blocks import Block, Dense, ReportWords, Rows, Term, column_products
from pymc_sae.structure.priors import Independent
from pymc_sae.structure.term_context import TermContext


def _columns_that_may_drift(context: TermContext) -> list[int]:
    """Choose the design columns with the largest effects, of those that vary within periods."""
    rows = context.rows
    period = context.periods.of_area[rows.area]
    _, first_rows, position = np.unique(period, return_index=True, return_inverse=True)
    first_of_period = first_rows[position]
    varying = np.flatnonzero((rows.x != rows.x[first_of_period]).any(axis=0)).tolist()
    effect_sizes = np.abs(context.pilot) * rows.x.std(axis=0)
    largest_first = sorted(varying, key=lambda column: -effect_sizes[column])
    return sorted(largest_first[:MOST_DRIFTING_COLUMNS])


@dataclass(frozen=True, repr=False)
class DriftingSlopes(Term):
    """Slopes that follow random walks over the periods, shrunk together toward constant ones.

    Schooling may pay more than it did, for example. The five design columns with the largest
    effects each get a walk. The data must have ``period=``.
    """

    serves_areas = True
    _report_words = ReportWords(
        summary="Slopes that drift over the periods, shrunk together toward constant ones",
        variance_of="the drifts of the slopes",
    )

    def learn(self, setting: TermContext) -> list[Block]:
        """Build one block, unless no design column varies within a period."""
        if setting.survey.periods is None:
            raise DataError("The data have no periods. Name their column with period= in prepare.")
        columns = _columns_that_may_drift(setting)
        if not columns:
            return []
        x = setting.rows.x[:, columns]
        walk = setting.walk_basis()
        block = Dense(
            name="drifting_slopes",
            term=self,
            labels=tuple(
                f"{setting.name_of(column)}:{k}" for column in columns for k in range(walk.shape[1])
            ),
            prior=Independent(DRIFTING_SLOPES_PRIOR_SCALE * setting.scale),
            constants={
                "columns": np.array(columns),
                "centre": x.mean(axis=0),
                "divisor": x.std(axis=0) * np.sqrt(len(columns)),
                "walk": walk,
                "period": setting.periods.of_area,
            },
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Multiply each standardised column by its period's row of the walk's basis."""
        constants = block.constants
        centred = rows.x[:, constants["columns"]] - constants["centre"]
        standardised = centred / constants["divisor"]
        walk = constants["walk"][constants["period"][rows.area]]
        return column_products(standardised, walk)

    def columns_behind(self, block: Block, names: Sequence[str]) -> list[tuple[str, ...]]:
        """Give the column whose slope each wave moves."""
        n_waves = block.constants["walk"].shape[1]
        return [(names[column],) for column in block.constants["columns"].repeat(n_waves)]
