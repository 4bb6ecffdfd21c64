"""Direct estimates with normal sampling errors, whose variances are known."""

from typing import Any

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.families.base import FittedRows, Values
from pymc_sae.structure.families.noise import Noise
from pymc_sae.structure.families.of_estimates import EstimateFamily
from pymc_sae.structure.families.symmetric import SymmetricErrors


class NormalEstimates(SymmetricErrors, EstimateFamily):
    """Standard normal errors, times each row's standard error."""

    name = "normal_estimates"
    title = "Normal"
    words = "normal sampling errors, with pooled variances"
    method = "A direct estimate is normal about its area's value."

    def distribution(self, pm: Any, fitted: Any, log_sd: Any, values: Values) -> Any:
        """Return PyMC's normal distribution."""
        return pm.Normal.dist(fitted, pm.math.exp(log_sd))

    def symbolic_mean(self, pm: Any, fitted: Any) -> Any:
        """Return the mean, in PyMC's graph."""
        return fitted

    def variance_function(self, mean: Floats) -> Floats:
        """Return 1, whatever the mean."""
        return np.ones_like(mean)

    def mean_slope(self, fitted: Floats) -> Floats:
        """Return 1, since the link is the identity."""
        return np.ones_like(fitted)

    def deviance(self, y: Floats, fitted: Floats) -> Floats:
        """Return the squared error."""
        return (y - fitted) ** 2

    def draw(self, rng: np.random.Generator, mean: Floats, dispersion: Floats) -> Floats:
        """Draw normal numbers."""
        return rng.normal(mean, np.sqrt(dispersion))

    def ordinary_sd(self, rows: FittedRows, values: Values) -> Floats:
        """Return the standard errors."""
        return np.exp(rows.log_sd) + np.zeros_like(rows.fitted)

    def log_density(self, squares: Floats, values: Values) -> Floats:
        """Return the standard normal log density of errors, from their squares."""
        return -0.5 * (squares + np.log(2 * np.pi))

    def precision(self, squares: Floats, values: Values) -> Floats:
        """Return 1 for every error."""
        return np.ones_like(squares)

    def error_cdf(self, errors: Floats, values: Values) -> Floats:
        """Return the standard normal distribution function."""
        return special.ndtr(errors)

    def draw_errors(self, noise: Noise, values: Values) -> Floats:
        """Draw standard normal errors."""
        normals, _ = noise.normal_and_uniform()
        return normals

    def mean_variance(self, rng: np.random.Generator, count: float, values: Values) -> Floats:
        """Return 1, since nothing about the errors is uncertain."""
        return np.ones(1)


class FayHerriot(NormalEstimates):
    """The same errors, with the variances exactly as they were reported."""

    name = "fh"
    title = "Fay-Herriot"
    words = "normal sampling errors, with the variances as reported"
    method = (
        "A direct estimate is normal about its area's value, and its reported variance is taken "
        "as known (Fay and Herriot, 1979)."
    )
    has_finite_population = False
