"""A count whose variance may be above its mean."""

from typing import Any

import numpy as np
from scipy import optimize, special

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.priors import SD_PRIOR_DF
from pymc_sae.structure.families.base import Family, FittedRows, Scores, Values
from pymc_sae.structure.families.count_quantiles import negative_binomial_quantiles
from pymc_sae.structure.families.noise import Noise

# The root of the dispersion is the CV of the units' own rates. This is the scale of its half-t
# prior, which is highest at the Poisson model and still lets the rates differ many times over.
DISPERSION_PRIOR_SCALE = 1.0
# Keeps a count exact in a double. Only a unit far outside the sample's range could pass it.
_LARGEST_LOG_MEAN = np.log(1e15)
# PyMC 5 rounds a smaller mean to 0, and then refuses it. A unit with no exposure has such a mean.
_LEAST_MEAN_OVER_SIZE = 1e-15
_FITTED_LOG_DISPERSIONS = (-10.0, 5.0)  # the range that a preliminary fit searches


class NegativeBinomial(Family):
    """A count of mean m = exp(linear predictor), and of variance m + dispersion * m**2."""

    name = "negative_binomial"
    title = "Negative binomial"
    words = "a negative binomial model of a count"
    method = (
        "The response is a count, so the regression is for the log of its mean. Counts have a "
        "negative binomial distribution, which lets units with the same covariates differ more "
        "than chance alone would make them."
    )
    link = "log mean"
    meanings = {
        "dispersion": "Dispersion: a count's variance is its mean, plus this times its square"
    }
    is_count = True
    prior_unit = 1.0  # a factor of e in the mean

    def intercept_centre(self, y: Floats, offset: Floats) -> float:
        """Return the log of the overall rate, which half an event keeps finite."""
        return float(np.log((y.sum() + 0.5) / np.exp(offset).sum()))

    def add_parameters(self, pm: Any, origin: Values) -> dict[str, Any]:
        """Add the dispersion."""
        dispersion = origin["dispersion"] * pm.HalfFlat("dispersion_whitened")
        return {"dispersion": pm.Deterministic("dispersion", dispersion)}

    def log_priors(self, pm: Any, values: Values) -> dict[str, Any]:
        """Return the log prior of the dispersion, from the half-t prior on its root."""
        cv = pm.math.sqrt(values["dispersion"])
        prior = pm.HalfStudentT.dist(nu=SD_PRIOR_DF, sigma=DISPERSION_PRIOR_SCALE)
        return {"dispersion": pm.logp(prior, cv, warn_rvs=False) - pm.math.log(2 * cv)}

    def distribution(self, pm: Any, fitted: Any, log_sd: Any, values: Values) -> Any:
        """Return PyMC's negative binomial distribution."""
        size = 1 / values["dispersion"]
        mean = pm.math.maximum(pm.math.exp(fitted), _LEAST_MEAN_OVER_SIZE * size)
        return pm.NegativeBinomial.dist(mu=mean, alpha=size)

    def expected(self, fitted: Floats) -> Floats:
        """Return the mean count."""
        return np.exp(np.minimum(fitted, _LARGEST_LOG_MEAN))

    def ordinary_sd(self, rows: FittedRows, values: Values) -> Floats:
        """Return the count's SD."""
        mean = self.expected(rows.fitted)
        return np.sqrt(mean * (1 + values["dispersion"] * mean))

    def log_likelihood(self, rows: FittedRows, values: Values) -> Floats:
        """Return the log chance of each count."""
        size = 1 / values["dispersion"]
        log_variance_ratio = np.log1p(self.expected(rows.fitted) / size)
        # Written with the beta function, which stays exact as the counts near Poisson's.
        log_ways = -special.betaln(size, rows.y + 1) - np.log(size + rows.y)
        log_kernel = rows.y * (rows.fitted - np.log(size)) - (rows.y + size) * log_variance_ratio
        return log_ways + log_kernel

    def scores(self, rows: FittedRows, values: Values) -> Scores:
        """Return those of Fisher's scoring."""
        mean = self.expected(rows.fitted)
        variance_ratio = 1 + values["dispersion"] * mean
        return Scores((rows.y - mean) / variance_ratio, mean / variance_ratio, np.zeros_like(mean))

    def scores_toward_mode(self, rows: FittedRows, values: Values) -> Scores:
        """Give each row the larger of its expected and its observed information.

        Steps swing ever wider under the expected one if a count is far above its mean, and under
        the observed one if it is far below.
        """
        scores = self.scores(rows, values)
        mean = self.expected(rows.fitted)
        dispersion = values["dispersion"]
        observed_over_expected = (1 + dispersion * rows.y) / (1 + dispersion * mean)
        information = scores.information * np.maximum(observed_over_expected, 1)
        return scores._replace(information=information)

    def tails(self, rows: FittedRows, values: Values) -> tuple[Floats, Floats]:
        """Return the chances of a smaller count and of a larger one."""
        size = 1 / values["dispersion"]
        mean = self.expected(rows.fitted)
        chance_of_another = mean / (mean + size)
        smaller = special.betaincc(np.maximum(rows.y, 1), size, chance_of_another)
        larger = special.betainc(rows.y + 1, size, chance_of_another)
        return np.where(rows.y > 0, smaller, 0.0), larger

    def simulate(self, noise: Noise, fitted: Floats, log_sd: Floats, values: Values) -> Floats:
        """Draw counts."""
        mean = self.expected(fitted)
        return negative_binomial_quantiles(noise.uniform(), mean, values["dispersion"])

    def simulate_totals(
        self, noise: Noise, fitted: Floats, n_units: Floats, effect_variance: Any, values: Values
    ) -> Floats:
        """Draw the total count of so many units, each with its own normal effect of this variance.

        With no such effect the total is exactly negative binomial. With one, it is given the same
        mean and variance.
        """
        mean = self.expected(fitted + effect_variance / 2)
        dispersion = values["dispersion"] + (1 + values["dispersion"]) * np.expm1(effect_variance)
        dispersion_of_total = dispersion / np.maximum(n_units, 1)
        return negative_binomial_quantiles(noise.uniform(), n_units * mean, dispersion_of_total)

    def latent_variance(self, rows: FittedRows, values: Values) -> Floats:
        """Return Nakagawa's variance of a count's log, at the average count."""
        mean = self.expected(rows.fitted).mean(axis=-1, keepdims=True)
        return np.log1p(1 / mean + values["dispersion"])[..., 0]

    def on_link_scale(self, y: Floats) -> Floats:
        """Take logs, with half an event added."""
        return np.log(y + 0.5)

    def first_guess(self, variance: float) -> dict[str, float]:
        """Start with rates whose CV is about the SD of the residuals' logs."""
        return {"dispersion": min(variance, 1.0)}

    def improved(self, rows: FittedRows, weights: Floats, values: Values) -> dict[str, float]:
        """Find the most likely dispersion, given the means."""

        def deviance(log_dispersion: float) -> float:
            return -float(
                weights @ self.log_likelihood(rows, {"dispersion": np.exp(log_dispersion)})
            )

        best = optimize.minimize_scalar(deviance, bounds=_FITTED_LOG_DISPERSIONS, method="bounded")
        return {"dispersion": float(np.exp(best.x))}
