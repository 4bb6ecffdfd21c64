"""What the paper's two mixtures share."""

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.families.base import Law, Lookup


class TwoNormals(Law):
    """p_e N(0, sigma2_1) + (1 - p_e) N(0, sigma2_2)."""

    variances = ("sigma2_1", "sigma2_2")
    weight = "p_e"
    meanings = {
        "sigma2_1": "Variance of the ordinary errors",
        "sigma2_2": "Variance of the other errors",
        "p_e": "Share of units that have ordinary errors",
    }

    def errors(self, draws: Lookup) -> Floats:
        """Put the narrow component first."""
        first, second, p = map(draws, self.parameters)
        weight = np.where(first <= second, p, 1 - p)
        return np.stack([np.minimum(first, second), np.maximum(first, second), weight], axis=-1)

    def named(self, first: Floats, second: Floats, weight: Floats) -> dict[str, Floats]:
        """Swap the components wherever the first one's weight is too small."""
        swap = weight < self.least_weight
        values = (
            *np.where(swap, [second, first], [first, second]),
            np.where(swap, 1 - weight, weight),
        )
        return dict(zip(self.parameters, values, strict=True))

    def moment_limit(self, name: str, usual: float, n: int) -> float:
        """Give 0 for the second variance, which keeps its prior's tail when it has no units."""
        return 0.0 if name == self.variances[1] else super().moment_limit(name, usual, n)
