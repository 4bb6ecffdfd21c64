"""A table's groups as sums of finer parts, so that tables of several levels agree."""

from dataclasses import dataclass, replace

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import quoted
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import Grouping
from pymc_sae.estimation.overlaps import overlaps
from pymc_sae.estimation.prediction.predictor import Predicted
from pymc_sae.estimation.targets.measures import SHARE
from pymc_sae.estimation.targets.target import Target


@dataclass(frozen=True)
class Nesting:
    """Parts of the population, each of which lies in one group."""

    parts: Grouping
    groups: Grouping  # in which the parts stand where the areas usually do

    @classmethod
    def checked(cls, data: Survey, parts: Grouping, groups: Grouping) -> "Nesting":
        """Find each part's group, or refuse parts that straddle two."""
        pairs = overlaps(data, parts, groups)
        if len(pairs.first) > len(parts.labels):
            raise DataError(
                f"Estimates by {quoted(groups.title)} cannot be built from {quoted(parts.title)}, "
                "whose groups do not each lie within one of them. Build them from both columns."
            )
        return cls(parts, replace(groups, of_area=pairs.second))

    def added_up(self, target: Target, values: Floats) -> Floats:
        """Combine the parts' values, which are on the last axis."""
        weights = self.parts.weights(target)
        if weights is not None:  # a part with no exposure has no rate, and adds nothing
            values = np.where(weights > 0, values, 0.0)
        with np.errstate(invalid="ignore"):
            return self.groups.combine(values, weights)

    def combined(self, target: Target, parts: Predicted) -> Predicted:
        """Combine the parts' draws into their groups', draw by draw."""
        values = self.added_up(target, parts.values)
        if target.kind in ("poverty_rate", SHARE):
            values = np.minimum(values, 1)  # the weights sum to 1 only up to rounding
        heavy = self.groups.combine(parts.heavy.astype(float), None) > 0
        return Predicted(values, parts.numbers, heavy)
