"""Student's t errors."""

from typing import Any

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.families.base import FittedRows, Values
from pymc_sae.structure.families.noise import Noise
from pymc_sae.structure.families.symmetric import SymmetricErrors

# With fewer degrees of freedom an error has no variance, and an area's mean no standard error.
_LEAST_NU = 2.0
# Of the gamma prior on nu - 2, which spreads over heavy tails and nearly normal ones alike. Its
# density vanishes at 0, so the errors' variance has a posterior mean.
_NU_SHAPE = 2.0
_NU_RATE = 0.1
# The sum of more errors than this is taken as normal, which saves a draw for each of them. Its
# intervals are then a little too long if nu is under 4.
_MOST_DRAWN_VARIANCES = 50


class StudentT(SymmetricErrors):
    """Student's t with nu degrees of freedom, times the root of sigma2_e."""

    name = "t"
    title = "Student-t"
    words = "unit errors from Student's t distribution"
    method = (
        "The errors come from Student's t distribution, whose long tails are learned from the "
        "data, so an outlier has little pull on its area."
    )
    meanings = {
        "sigma2_e": "Squared scale of the errors",
        "nu": "Degrees of freedom of the errors: the fewer, the longer the tails",
    }
    variances = ("sigma2_e",)
    resists_outliers = True
    moment_order = _LEAST_NU
    # As the scale shrinks, an exact fit gains one power of it and any other response loses nu.
    exact_fit_limit = _LEAST_NU / (_LEAST_NU + 1)

    def add_parameters(self, pm: Any, origin: Values) -> dict[str, Any]:
        """Add the squared scale and the degrees of freedom."""
        sigma2_e = origin["sigma2_e"] * pm.HalfFlat("sigma2_e_whitened")
        nu = _LEAST_NU + (origin["nu"] - _LEAST_NU) * pm.HalfFlat("nu_whitened")
        return {
            "sigma2_e": pm.Deterministic("sigma2_e", sigma2_e),
            "nu": pm.Deterministic("nu", nu),
        }

    def log_priors(self, pm: Any, values: Values) -> dict[str, Any]:
        """Return the log prior of nu."""
        prior = pm.Gamma.dist(_NU_SHAPE, _NU_RATE)
        return {"nu": pm.logp(prior, values["nu"] - _LEAST_NU, warn_rvs=False)}

    def distribution(self, pm: Any, fitted: Any, log_sd: Any, values: Values) -> Any:
        """Return PyMC's t distribution."""
        scale = pm.math.exp(log_sd) * pm.math.sqrt(values["sigma2_e"])
        return pm.StudentT.dist(nu=values["nu"], mu=fitted, sigma=scale)

    def log_density(self, squares: Floats, values: Values) -> Floats:
        """Return the log density of errors, from their squares."""
        nu = values["nu"]
        width = nu * values["sigma2_e"]
        constant = -special.betaln(nu / 2, 0.5) - 0.5 * np.log(width)
        return constant - (nu + 1) / 2 * np.log1p(squares / width)

    def precision(self, squares: Floats, values: Values) -> Floats:
        """Return the expected precision, when t is written as a normal with a gamma precision."""
        return (values["nu"] + 1) / (values["nu"] * values["sigma2_e"] + squares)

    def error_cdf(self, errors: Floats, values: Values) -> Floats:
        """Return the errors' distribution function."""
        return special.stdtr(values["nu"], errors / np.sqrt(values["sigma2_e"]))

    def draw_errors(self, noise: Noise, values: Values) -> Floats:
        """Draw a bivariate t in polar coordinates, and keep one of its two components."""
        nu = values["nu"]
        squared_radius = nu * np.expm1(-2 / nu * np.log1p(-noise.uniform()))
        angle = 2 * np.pi * noise.uniform()
        return np.sqrt(values["sigma2_e"] * squared_radius) * np.cos(angle)

    def mean_variance(self, rng: np.random.Generator, count: float, values: Values) -> Floats:
        """Draw the variance of the normal that each error comes from, and average those."""
        nu = values["nu"]
        if count > _MOST_DRAWN_VARIANCES:
            return values["sigma2_e"] * nu / (nu - 2)
        n_errors = max(round(count), 1)
        chi_squares = rng.chisquare(nu, (n_errors, *np.shape(nu)))
        return values["sigma2_e"] * np.mean(nu / chi_squares, axis=0)

    def outlier_measures(self, rows: FittedRows, values: Values) -> dict[str, Floats]:
        """Return how much each unit counts, where the average one counts as 1."""
        return {"relative_weight": values["sigma2_e"] * self.precision(rows.squares, values)}

    def first_guess(self, variance: float) -> dict[str, float]:
        """Start with moderately long tails, and leave half of the variance to the effects."""
        return {"sigma2_e": 0.5 * variance, "nu": 6.0}
