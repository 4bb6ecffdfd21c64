"""A direct estimate of a rate, as a binomial share of its effective sample size."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import special, stats

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.families.base import FittedRows, Values
from pymc_sae.structure.families.noise import Noise
from pymc_sae.structure.families.of_estimates import EstimateFamily

_NEAREST_TO_AN_END = 1e-9  # a rate of 0 or 1 has infinite log odds
_MOST_TRIALS = 2**62  # NumPy counts in 64 bits


def _whole_trials(dispersion: Floats) -> Any:
    return np.clip(np.round(1 / dispersion), 1, _MOST_TRIALS).astype(np.int64)


@dataclass(frozen=True)
class EffectiveBinomial(EstimateFamily):
    """The effective size is 1 / dispersion. Neither it nor the successes need be whole numbers."""

    ceiling: float = 1.0  # 100 for percentages

    name = "effective_binomial"
    title = "Binomial"
    words = "binomial sampling errors, with pooled design effects"
    method = (
        "A direct estimate is a binomial share of its area's effective sample size, so a rate of 0 "
        "is evidence like any other."
    )
    link = "log odds"

    def distribution(self, pm: Any, fitted: Any, log_sd: Any, values: Values) -> Any:
        """Return the likelihood, without the terms that hold no parameter."""

        def logp(y: Any, log_odds: Any, size: Any, ceiling: Any) -> Any:
            return size * (y / ceiling * log_odds - pm.math.log1pexp(log_odds))

        def random(log_odds: Any, trials: Any, ceiling: Any, rng: Any, size: Any) -> Floats:
            whole = _whole_trials(1 / trials)
            return ceiling * rng.binomial(whole, special.expit(log_odds), size) / whole

        effective_size = pm.math.exp(-2 * log_sd)
        return pm.CustomDist.dist(
            fitted, effective_size, self.ceiling, logp=logp, random=random, class_name="Rate"
        )

    def expected(self, fitted: Floats) -> Floats:
        """Return the rate."""
        return self.ceiling * special.expit(fitted)

    def on_link_scale(self, y: Floats) -> Floats:
        """Return the log odds, which are kept finite."""
        return special.logit(np.clip(y / self.ceiling, _NEAREST_TO_AN_END, 1 - _NEAREST_TO_AN_END))

    def symbolic_mean(self, pm: Any, fitted: Any) -> Any:
        """Return the mean, in PyMC's graph."""
        return self.ceiling * pm.math.sigmoid(fitted)

    def variance_function(self, mean: Floats) -> Floats:
        """Return the binomial variance of one trial."""
        return mean * (self.ceiling - mean)

    def mean_slope(self, fitted: Floats) -> Floats:
        """Return the slope of the logistic curve."""
        return self.variance_function(self.expected(fitted)) / self.ceiling

    def _log_kernel(self, y: Floats, fitted: Floats) -> Floats:
        rate = y / self.ceiling
        return rate * special.log_expit(fitted) + (1 - rate) * special.log_expit(-fitted)

    def deviance(self, y: Floats, fitted: Floats) -> Floats:
        """Return the binomial deviance of one trial."""
        rate = y / self.ceiling
        exact_fit = -special.entr(rate) - special.entr(1 - rate)
        return 2 * np.maximum(exact_fit - self._log_kernel(y, fitted), 0)

    def log_likelihood(self, rows: FittedRows, values: Values) -> Floats:
        """Return the binomial probability, spread over the step from one rate to the next."""
        size = np.exp(-2 * rows.log_sd)
        successes = size * rows.y / self.ceiling
        log_ways = -special.betaln(successes + 1, size - successes + 1) - np.log1p(size)
        log_step = np.log(self.ceiling / size)
        return size * self._log_kernel(rows.y, rows.fitted) + log_ways - log_step

    def tails(self, rows: FittedRows, values: Values) -> tuple[Floats, Floats]:
        """Return the binomial tails, which the beta function extends to fractions."""
        size = np.exp(-2 * rows.log_sd)
        successes = size * rows.y / self.ceiling
        failures = size * (1 - rows.y / self.ceiling)
        fewer = special.betainc(failures + 1, successes, special.expit(-rows.fitted))
        more = special.betainc(successes + 1, failures, special.expit(rows.fitted))
        return np.where(successes > 0, fewer, 0.0), np.where(failures > 0, more, 0.0)

    def draw(self, rng: np.random.Generator, mean: Floats, dispersion: Floats) -> Floats:
        """Draw a share of a whole number of trials."""
        trials = _whole_trials(dispersion)
        return self.ceiling * (rng.binomial(trials, mean / self.ceiling) / trials)

    def simulate(self, noise: Noise, fitted: Floats, log_sd: Floats, values: Values) -> Floats:
        """Draw the same, by its quantile function."""
        trials = _whole_trials(np.exp(2 * log_sd))
        successes = stats.binom.ppf(noise.uniform(), trials, special.expit(fitted))
        return self.ceiling * (successes.clip(0) / trials)
