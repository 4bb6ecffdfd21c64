"""Goyal, Datta and Mandal's general mixture."""

from collections.abc import Callable, Sequence
from typing import Any

from pymc_sae.structure.families.two_normals import TwoNormals

# The first variance has a heavy tail only when every unit is in the minority, at odds of 2**-n.
_NEGLIGIBLE_TAIL_ROWS = 30


class GeneralMixture(TwoNormals):
    """Two normals, of which the first is the majority."""

    name = "gdm"
    words = "unit errors from a mixture of two normals"
    method = (
        "The errors come from a mixture of two normal distributions (Goyal, Datta and Mandal), "
        "so an outlier has little pull on its area."
    )
    least_weight = 0.5

    def log_variance_prior(self, variances: Sequence[Any], log: Callable[[Any], Any]) -> Any:
        """Return the log of 1 / (sigma2_1 + sigma2_2) ** 2."""
        return -2 * log(variances[0] + variances[1])

    def moment_limit(self, name: str, usual: float, n: int) -> float:
        """Return 0 for both variances in a small sample."""
        if name in self.variances and n < _NEGLIGIBLE_TAIL_ROWS:
            return 0.0
        return super().moment_limit(name, usual, n)
