"""Datta and Ghosh's normal errors."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.families.base import Law, Lookup


class Normal(Law):
    """N(0, sigma2_e), with the prior 1 / sigma2_e."""

    name = "dg"
    words = "normal unit errors"
    method = "The errors are normal (Datta and Ghosh, 1991)."
    variances = ("sigma2_e",)
    meanings = {"sigma2_e": "Variance of the errors"}

    def log_prior(self, variances: Sequence[Any], log: Callable[[Any], Any]) -> Any:
        """Give the log of 1 / sigma2_e."""
        return -log(variances[0])

    def errors(self, draws: Lookup) -> Floats:
        """Give rows (s, s, 1)."""
        variance = draws(self.variances[0])
        return np.stack([variance, variance, np.ones_like(variance)], axis=-1)

    def named(self, first: Floats, second: Floats, weight: Floats) -> dict[str, Floats]:
        """Name the only component."""
        return {self.variances[0]: first}
