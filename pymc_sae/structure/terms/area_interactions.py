"""Products of a unit's covariates with its area's averages."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.kernels.matmul import times
from pymc_sae.structure.blocks import Block, Dense, Rows, Term, unit_variance
from pymc_sae.structure.term_context import Setting

_MOST_COLUMNS = 5
_FACTOR_LIMIT, _PRODUCT_LIMIT = 2.5, 4.0  # SDs


def _factors(own: Mapping[str, Any], x: Floats) -> Floats:
    return np.column_stack([times(x, weights) for weights in own["combinations"]])


def _products(own: Mapping[str, Any], rows: Rows) -> Floats:
    units = (_factors(own, rows.x) - own["centre"]) / own["sd"]
    products = units.clip(-_FACTOR_LIMIT, _FACTOR_LIMIT)[:, :, None] * own["areas"][rows.area, None]
    return products.reshape(len(units), -1).clip(-_PRODUCT_LIMIT, _PRODUCT_LIMIT)


@dataclass(frozen=True, repr=False)
class AreaInteractions(Term):
    """Slopes that change with the area's averages, shrunk together toward the common ones.

    Schooling may pay more in a well-off district, for example. The five design columns with the
    largest effects, and the fitted value of a quick regression, are each multiplied by the area's
    population means of the same. Unlike `AreaSlope`, this reaches unsampled areas too. It needs a
    census.
    """

    needs_census = "its products are clipped, so their means do not follow from the columns' means"

    def learn(self, setting: Setting) -> list[Block]:
        """Build one block, unless the areas' means are all alike."""
        rows, strength = setting.rows, np.abs(setting.pilot) * setting.rows.x.std(axis=0)
        chosen = sorted(sorted(setting.varying, key=lambda k: -strength[k])[:_MOST_COLUMNS])
        names, combinations = list(map(setting.name_of, chosen)), np.eye(len(strength))[chosen]
        if not chosen:
            return []
        if len(chosen) > 1 and np.ptp(times(rows.x, setting.pilot)) > 0:
            names, combinations = [*names, "fitted value"], np.vstack([combinations, setting.pilot])
        own = {"combinations": combinations}
        units, areas = _factors(own, rows.x), _factors(own, setting.survey.areas.means)
        kept = np.flatnonzero(areas[rows.area].std(axis=0) > 1e-6 * units.std(axis=0))
        if not kept.size:
            return []
        areas = areas[:, kept]
        areas = (areas - areas[rows.area].mean(axis=0)) / areas[rows.area].std(axis=0)
        own |= {"centre": units.mean(axis=0), "sd": units.std(axis=0)}
        own["areas"] = areas.clip(-_FACTOR_LIMIT, _FACTOR_LIMIT)
        centre, divisor = unit_variance(_products(own, rows))
        block = Dense(
            name="area_interactions",
            term=self,
            labels=tuple(f"{name}:mean({names[k]})" for name in names for k in kept),
            scale=0.2 * setting.scale,
            constants={**own, "product_centre": centre, "divisor": np.array(divisor or 1.0)},
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Multiply and standardise."""
        own = block.constants
        return (_products(own, rows) - own["product_centre"]) / own["divisor"]
