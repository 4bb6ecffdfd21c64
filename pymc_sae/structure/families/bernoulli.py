"""A response of two values, or whether a response is above 0."""

from typing import Any, ClassVar

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.families.base import Family, FittedRows, Form, Scores, Values
from pymc_sae.structure.families.noise import Noise

_LEAST_INFORMATION = 1e-6  # keeps Newton steps finite where a chance rounds to 0 or 1


class Bernoulli(Family):
    """A response of 1 or 0, whose log odds are the linear predictor. It has no parameters."""

    name = "bernoulli"
    words = "a logistic model of a binary response"
    method = "The response has two values, so the regression is for the log odds of the higher one."
    link = "log odds"
    is_binary = True
    prior_unit = 1.8  # the SD of the logistic distribution
    form: ClassVar[Form | None] = Form.LOGISTIC

    def distribution(self, pm: Any, fitted: Any, log_sd: Any, values: Values) -> Any:
        """Return PyMC's Bernoulli distribution."""
        return pm.Bernoulli.dist(logit_p=fitted)

    def expected(self, fitted: Floats) -> Floats:
        """Return the chance of a 1."""
        return special.expit(fitted)

    def ordinary_sd(self, rows: FittedRows, values: Values) -> Floats:
        """Return the binomial SD."""
        chance = self.expected(rows.fitted)
        return np.sqrt(chance * (1 - chance))

    def log_likelihood(self, rows: FittedRows, values: Values) -> Floats:
        """Return the log chance of each response."""
        sign = 2 * rows.y - 1
        return special.log_expit(sign * rows.fitted)

    def scores(self, rows: FittedRows, values: Values) -> Scores:
        """Return those of logistic regression."""
        chance = self.expected(rows.fitted)
        information = np.maximum(chance * (1 - chance), _LEAST_INFORMATION)
        return Scores(rows.y - chance, information, np.zeros_like(chance))

    def tails(self, rows: FittedRows, values: Values) -> tuple[Floats, Floats]:
        """Return the chances of a smaller response and of a larger one."""
        chance = self.expected(rows.fitted)
        return np.where(rows.y == 1, 1 - chance, 0.0), np.where(rows.y == 0, chance, 0.0)

    def simulate(self, noise: Noise, fitted: Floats, log_sd: Floats, values: Values) -> Floats:
        """Draw 1 or 0."""
        return (noise.uniform() < self.expected(fitted)).astype(float)

    def latent_variance(self, rows: FittedRows, values: Values) -> Floats:
        """Return the variance of the logistic distribution."""
        return np.full(np.shape(rows.fitted)[:-1], np.pi**2 / 3)


class Logistic(Bernoulli):
    """The same family, when it is the model that was asked for by name."""

    name = "logistic"
    title = "Logistic"
