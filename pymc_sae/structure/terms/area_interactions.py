"""Products of a unit's covariates with its area's averages."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.kernels.matmul import row_products
from pymc_sae.constants.automatic import (
    INTERACTION_FACTOR_LIMIT,
    INTERACTION_PRODUCT_LIMIT,
    MOST_AREA_INTERACTION_COLUMNS,
    NEGLIGIBLE_SD_SHARE,
)
from pymc_sae.constants.priors import AREA_INTERACTIONS_PRIOR_SCALE
from pymc_sae.structure.blocks import (
    Block,
    Constants,
    Dense,
    ReportWords,
    Rows,
    Term,
    column_products,
    unit_variance,
)
from pymc_sae.structure.priors import Independent
from pymc_sae.structure.term_context import TermContext

_TIMES_MEAN_OF = ":mean("  # between the two factors of a label


def _choose_factors(context: TermContext) -> tuple[list[str], Floats]:
    """Return the factors' names, and their weights on the design columns, as (factor, column)."""
    x = context.rows.x
    effect_sizes = np.abs(context.pilot) * x.std(axis=0)
    largest_first = sorted(context.varying, key=lambda column: -effect_sizes[column])
    chosen = sorted(largest_first[:MOST_AREA_INTERACTION_COLUMNS])
    names = [context.name_of(column) for column in chosen]
    combinations = np.eye(len(effect_sizes))[chosen]
    if len(chosen) > 1 and np.ptp(row_products(x, context.pilot)) > 0:
        names.append("fitted value")
        combinations = np.vstack([combinations, context.pilot])
    return names, combinations


def _factors(combinations: Floats, x: Floats) -> Floats:
    """Return the factors' values, as (row, factor)."""
    return np.column_stack([row_products(x, weights) for weights in combinations])


def _products(constants: Constants, rows: Rows) -> Floats:
    """Return the clipped products of each of a unit's factors with each of its area's."""
    unit_factors = _factors(constants["combinations"], rows.x)
    unit_factors = (unit_factors - constants["centre"]) / constants["sd"]
    unit_factors = unit_factors.clip(-INTERACTION_FACTOR_LIMIT, INTERACTION_FACTOR_LIMIT)
    area_factors = constants["areas"][rows.area]
    products = column_products(unit_factors, area_factors)
    return products.clip(-INTERACTION_PRODUCT_LIMIT, INTERACTION_PRODUCT_LIMIT)


@dataclass(frozen=True, repr=False)
class AreaInteractions(Term):
    """Slopes that change with the area's averages, shrunk together toward the common ones.

    Schooling may pay more in a well-off district, for example. The five design columns with the
    largest effects, and the fitted value of a quick regression, are each multiplied by the area's
    population means of the same. Unlike `AreaSlope`, this reaches unsampled areas too. It needs a
    census.
    """

    needs_census = "its products are clipped, so their means do not follow from the columns' means"

    _report_words = ReportWords(
        summary=(
            "Slopes that change with the area's averages, shrunk together toward the common ones"
        ),
        variance_of="slopes that change with the area's averages",
    )

    def learn(self, setting: TermContext) -> list[Block]:
        """Build one block, unless the areas' means are all alike."""
        rows = setting.rows
        names, combinations = _choose_factors(setting)
        if not names:
            return []
        unit_factors = _factors(combinations, rows.x)
        area_factors = _factors(combinations, setting.lasting(setting.survey.areas.means))
        between_sd = area_factors[rows.area].std(axis=0)
        varying = np.flatnonzero(between_sd > NEGLIGIBLE_SD_SHARE * unit_factors.std(axis=0))
        if not varying.size:
            return []
        area_factors = area_factors[:, varying]
        in_sample = area_factors[rows.area]
        area_factors = (area_factors - in_sample.mean(axis=0)) / in_sample.std(axis=0)
        constants = {
            "combinations": combinations,
            "centre": unit_factors.mean(axis=0),
            "sd": unit_factors.std(axis=0),
            "areas": area_factors.clip(-INTERACTION_FACTOR_LIMIT, INTERACTION_FACTOR_LIMIT),
        }
        product_centre, divisor = unit_variance(_products(constants, rows))
        constants["product_centre"] = product_centre
        constants["divisor"] = np.array(divisor or 1.0)
        block = Dense(
            name="area_interactions",
            term=self,
            labels=tuple(f"{name}{_TIMES_MEAN_OF}{names[k]})" for name in names for k in varying),
            prior=Independent(AREA_INTERACTIONS_PRIOR_SCALE * setting.scale),
            constants=constants,
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Multiply and standardise."""
        constants = block.constants
        return (_products(constants, rows) - constants["product_centre"]) / constants["divisor"]

    def columns_behind(self, block: Block, names: Sequence[str]) -> list[tuple[str, ...]]:
        """Give each product's factors. The fitted value is of no one column."""
        pairs = (label.removesuffix(")").split(_TIMES_MEAN_OF, 1) for label in block.labels)
        return [tuple(factor for factor in pair if factor in names) for pair in pairs]
