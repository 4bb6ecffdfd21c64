"""`SymmetricErrors`: families in which a response is its mean plus a scaled, symmetric error."""

from abc import abstractmethod
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.families.base import Family, FittedRows, Scores, Values
from pymc_sae.structure.families.noise import Noise


class SymmetricErrors(Family):
    """y = fitted + exp(log_sd) * error. A subclass describes the error alone."""

    link = "mean"
    has_errors = True

    @abstractmethod
    def log_density(self, squares: Floats, values: Values) -> Floats:
        """Return the log density of errors, from their squares."""

    @abstractmethod
    def precision(self, squares: Floats, values: Values) -> Floats:
        """Return the expected precision of the normal that each error came from."""

    @abstractmethod
    def error_cdf(self, errors: Floats, values: Values) -> Floats:
        """Return the errors' distribution function."""

    @abstractmethod
    def draw_errors(self, noise: Noise, values: Values) -> Floats:
        """Draw errors."""

    @abstractmethod
    def mean_variance(self, rng: np.random.Generator, count: float, values: Values) -> Floats:
        """Return the variance of ``count`` new errors, on average over them. It may be random."""

    def log_variance_prior(self, variances: Sequence[Any], log: Callable[[Any], Any]) -> Any:
        """Return the log of 1 / variance."""
        return -log(variances[0])

    def intercept_centre(self, y: Floats, offset: Floats) -> float:
        """Return the responses' median."""
        return float(np.median(y))

    def expected(self, fitted: Floats) -> Floats:
        """Return the linear predictor itself."""
        return fitted

    def ordinary_sd(self, rows: FittedRows, values: Values) -> Floats:
        """Return the root of the first variance, times each row's scale factor."""
        return np.exp(rows.log_sd) * np.sqrt(values[self.variances[0]])

    def log_likelihood(self, rows: FittedRows, values: Values) -> Floats:
        """Return the log density of each response."""
        return self.log_density(rows.squares, values) - rows.log_sd

    def scores(self, rows: FittedRows, values: Values) -> Scores:
        """Return those of weighted least squares, with the expected precisions as weights."""
        squares = rows.squares
        precision = self.precision(squares, values)
        information = precision * np.exp(-2 * rows.log_sd)
        return Scores(information * (rows.y - rows.fitted), information, precision * squares - 1)

    def tails(self, rows: FittedRows, values: Values) -> tuple[Floats, Floats]:
        """Return the chances of a smaller response and of a larger one."""
        errors = rows.errors
        return self.error_cdf(errors, values), self.error_cdf(-errors, values)

    def simulate(self, noise: Noise, fitted: Floats, log_sd: Floats, values: Values) -> Floats:
        """Add a scaled error to each mean."""
        return fitted + np.exp(log_sd) * self.draw_errors(noise, values)

    def latent_variance(self, rows: FittedRows, values: Values) -> Floats:
        """Return each draw's mean squared residual."""
        return np.mean((rows.y - rows.fitted) ** 2, axis=-1)

    def improved(self, rows: FittedRows, weights: Floats, values: Values) -> dict[str, float]:
        """Take one EM step for the errors' scale."""
        squares = rows.squares
        ratio = np.average(self.precision(squares, values) * squares, weights=weights)
        least = least_variance(squares)
        return {**values, **{name: max(ratio * values[name], least) for name in self.variances}}


def least_variance(squares: Floats) -> float:
    """Return a floor that keeps a preliminary fit finite when it fits the responses exactly."""
    return float(1e-12 * np.median(squares) + 1e-300)
