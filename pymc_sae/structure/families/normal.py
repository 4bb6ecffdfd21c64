"""Datta and Ghosh's normal errors."""

from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.families.base import Form, Values
from pymc_sae.structure.families.normal_mixture import Components, NormalMixture


def normal_log_density(squares: Any, variance: Any, xp: Any = np) -> Any:
    """Return the log density of normal errors from their squares, in NumPy or PyTensor."""
    return -0.5 * (squares / variance + xp.log(2 * np.pi * variance))


class Normal(NormalMixture):
    """N(0, sigma2_e), with the prior 1 / sigma2_e."""

    name = "dg"
    words = "normal unit errors"
    method = "The errors are normal (Datta and Ghosh, 1991)."
    meanings = {"sigma2_e": "Variance of the errors"}
    variances = ("sigma2_e",)
    form = Form.NORMAL

    def add_parameters(self, pm: Any, origin: Values) -> dict[str, Any]:
        """Add the variance."""
        variance = origin["sigma2_e"] * pm.HalfFlat("sigma2_e_whitened")
        return {"sigma2_e": pm.Deterministic("sigma2_e", variance)}

    def distribution(self, pm: Any, fitted: Any, log_sd: Any, values: Values) -> Any:
        """Return PyMC's normal distribution."""
        return pm.Normal.dist(fitted, pm.math.exp(log_sd) * pm.math.sqrt(values["sigma2_e"]))

    def log_density(self, squares: Floats, values: Values) -> Floats:
        """Return the log density of errors, from their squares."""
        return normal_log_density(squares, values["sigma2_e"])

    def precision(self, squares: Floats, values: Values) -> Floats:
        """Return the one precision, for every error."""
        return np.ones_like(squares) / values["sigma2_e"]

    def mean_variance(self, rng: np.random.Generator, count: float, values: Values) -> Floats:
        """Return the variance."""
        variance = values["sigma2_e"]
        # Saved fits were summarised with a stream that skipped these numbers.
        rng.bit_generator.advance(np.size(variance))  # type: ignore[attr-defined]
        return variance

    def first_guess(self, variance: float) -> dict[str, float]:
        """Leave half of the residuals' variance to the effects."""
        return {"sigma2_e": 0.5 * variance}

    def components(self, values: Values) -> Components:
        """Return the one component twice, with all the weight on the first."""
        variance = values["sigma2_e"]
        return Components(variance, variance, np.ones_like(variance))

    def named(self, first: Floats, second: Floats, weight: Floats) -> dict[str, Floats]:
        """Name the only component."""
        return {"sigma2_e": first}
