"""Whether a response is above 0."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.families.base import Law, Lookup, Units


class Bernoulli(Law):
    """A response of 1 or 0, whose log odds are the fitted value. It has no errors or parameters."""

    name = "bernoulli"
    words = "a logistic model of a binary response"
    method = "The response has two values, so the regression is for the log odds of the higher one."
    variances = ()

    def log_prior(self, variances: Sequence[Any], log: Callable[[Any], Any]) -> Any:
        """Give 0."""
        return 0.0

    def errors(self, draws: Lookup) -> Floats:
        """Give rows that stand for nothing."""
        return np.ones((len(draws("beta")), 3))

    def named(self, first: Floats, second: Floats, weight: Floats) -> dict[str, Floats]:
        """Name nothing."""
        return {}

    def expected(self, fitted: Floats) -> Floats:
        """Give the chance of a 1."""
        return special.expit(fitted)

    def log_likelihood(self, units: Units, errors: Floats) -> Floats:
        """Give the log chance of each response."""
        return special.log_expit((2 * units.y - 1) * units.fitted)

    def scores(self, units: Units, errors: Floats) -> tuple[Floats, Floats, Floats]:
        """Give logistic regression's."""
        chance = special.expit(units.fitted)
        return units.y - chance, np.maximum(chance * (1 - chance), 1e-6), np.zeros_like(chance)

    def respond(
        self, rng: np.random.Generator, fitted: Floats, log_sd: Floats, errors: Floats
    ) -> Floats:
        """Toss the coins."""
        return (rng.random(fitted.shape) < special.expit(fitted)).astype(float)
