"""`EstimateFamily`: the sampling distribution of an area's direct estimate.

An estimate has the area's value as its mean. Its variance is a dispersion, which is known, times a
function of that mean. A row's ``log_sd`` is half the log of its dispersion.
"""

from abc import abstractmethod
from typing import Any, ClassVar

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.families.base import Family, FittedRows, Scores, Values


class EstimateFamily(Family):
    """A family with no parameters to learn. Its fields are constants, which the data gave it."""

    # The model is of what an area's units have in common, so its population departs from that.
    has_finite_population: ClassVar[bool] = True

    @abstractmethod
    def variance_function(self, mean: Floats) -> Floats:
        """Return an estimate's variance, for a dispersion of 1."""

    @abstractmethod
    def symbolic_mean(self, pm: Any, fitted: Any) -> Any:
        """Return the mean, in PyMC's graph."""

    @abstractmethod
    def mean_slope(self, fitted: Floats) -> Floats:
        """Return the mean's derivative by the linear predictor."""

    @abstractmethod
    def deviance(self, y: Floats, fitted: Floats) -> Floats:
        """Return twice the log likelihood that an exact fit would gain, for a dispersion of 1."""

    @abstractmethod
    def draw(self, rng: np.random.Generator, mean: Floats, dispersion: Floats) -> Floats:
        """Draw the average of a sample, or of a population, that has this dispersion."""

    def ordinary_sd(self, rows: FittedRows, values: Values) -> Floats:
        """Return the estimates' standard errors, at their fitted means."""
        return np.exp(rows.log_sd) * np.sqrt(self.variance_function(self.expected(rows.fitted)))

    def scores(self, rows: FittedRows, values: Values) -> Scores:
        """Return those of a generalised linear model."""
        mean = self.expected(rows.fitted)
        slope = self.mean_slope(rows.fitted)
        variance = np.exp(2 * rows.log_sd) * self.variance_function(mean)
        weight = slope / np.maximum(variance, np.finfo(float).tiny)
        of_mean = weight * (rows.y - mean)
        return Scores(of_mean, weight * slope + np.zeros_like(of_mean), np.zeros_like(of_mean))
