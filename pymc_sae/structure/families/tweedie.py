"""A direct estimate that is positive or 0, with a variance in proportion to a power of its mean.

For a power between 1 and 2, Tweedie's distribution is the sum of a Poisson number of gamma amounts.
"""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
from scipy import special, stats

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.area_models import IDENTITY_LINK_SHARPNESS
from pymc_sae.structure.families.base import FittedRows, Scores, Values
from pymc_sae.structure.families.noise import Noise
from pymc_sae.structure.families.of_estimates import EstimateFamily

_LEAST_SHARE_OF_LEVEL = 1e-9  # a zero has no log
_MOST_AMOUNTS = 1e18  # NumPy counts in 64 bits
_LINEAR_BELOW = -30.0  # where log(softplus(t)) is t

# A sum over the number of amounts spans this many of its SDs to each side, with so many terms. If
# that skips some numbers, the terms are so smooth that the sum is still exact.
_SERIES_SDS = 8
_SERIES_TERMS = 96


class _Amounts(NamedTuple):
    """The Poisson mean of their number, and the shape and scale of each."""

    expected_number: Floats
    shape: float
    scale: Floats

    @classmethod
    def of(cls, mean: Floats, dispersion: Floats, power: float) -> "_Amounts":
        expected_number = mean ** (2 - power) / (dispersion * (2 - power))
        scale = dispersion * (power - 1) * mean ** (power - 1)
        return cls(np.minimum(expected_number, _MOST_AMOUNTS), (2 - power) / (power - 1), scale)

    def numbers(self, centre: Floats, sd: Floats) -> tuple[Floats, Floats]:
        """Give the positive numbers around a centre, on a new first axis, and the step between."""
        step = np.ceil(2 * _SERIES_SDS * sd / _SERIES_TERMS).clip(1)
        first = np.floor(centre - step * _SERIES_TERMS / 2).clip(1)
        return first + np.multiply.outer(np.arange(_SERIES_TERMS), step), step

    def log_chance(self, number: Floats) -> Floats:
        log_power = special.xlogy(number, self.expected_number)
        return log_power - self.expected_number - special.gammaln(number + 1)

    def total(self, rng: np.random.Generator, size: Any = None) -> Floats:
        return rng.gamma(self.shape * rng.poisson(self.expected_number, size), self.scale)


def _once_if_in_every_draw(values: Floats) -> Floats:
    """Keep one draw of values that all draws share, since the series for each is costly."""
    is_shared = values.ndim > 1 and (values == values[:1]).all()
    return values[:1] if is_shared else values


@dataclass(frozen=True)
class Tweedie(EstimateFamily):
    """The linear predictor is the log of the mean."""

    power: float
    level: float  # the estimates' overall mean

    name = "tweedie"
    title = "Tweedie"
    words = "skewed sampling errors, with pooled variances"
    method = (
        "A direct estimate has Tweedie's distribution about its area's value. It is skewed, may be "
        "0, and has a variance that grows with that value."
    )
    link = "log mean"

    def log_mean(self, fitted: Floats) -> Floats:
        """Return the log of the mean."""
        return fitted

    def symbolic_log_mean(self, pm: Any, fitted: Any) -> Any:
        """Return the same, in PyMC's graph."""
        return fitted

    def distribution(self, pm: Any, fitted: Any, log_sd: Any, values: Values) -> Any:
        """Return the likelihood, without the terms that hold no parameter."""

        def logp(y: Any, log_mean: Any, precision: Any, power: Any) -> Any:
            from_estimate = y * pm.math.exp((1 - power) * log_mean) / (1 - power)
            from_mean = pm.math.exp((2 - power) * log_mean) / (2 - power)
            return precision * (from_estimate - from_mean)

        def random(log_mean: Any, precision: Any, power: Any, rng: Any, size: Any) -> Floats:
            return _Amounts.of(np.exp(log_mean), 1 / precision, power).total(rng, size)

        log_mean = self.symbolic_log_mean(pm, fitted)
        precision = pm.math.exp(-2 * log_sd)
        return pm.CustomDist.dist(
            log_mean, precision, self.power, logp=logp, random=random, class_name="Tweedie"
        )

    def expected(self, fitted: Floats) -> Floats:
        """Return the mean."""
        return np.exp(self.log_mean(fitted))

    def on_link_scale(self, y: Floats) -> Floats:
        """Return the logs, which are kept finite."""
        return np.log(np.maximum(y, _LEAST_SHARE_OF_LEVEL * self.level))

    def symbolic_mean(self, pm: Any, fitted: Any) -> Any:
        """Return the mean, in PyMC's graph."""
        return pm.math.exp(self.symbolic_log_mean(pm, fitted))

    def variance_function(self, mean: Floats) -> Floats:
        """Return the mean to the power."""
        return mean**self.power

    def mean_slope(self, fitted: Floats) -> Floats:
        """Return the mean itself."""
        return self.expected(fitted)

    def deviance(self, y: Floats, fitted: Floats) -> Floats:
        """Return Tweedie's deviance."""
        power = self.power
        log_mean = self.log_mean(fitted)
        exact_fit = y ** (2 - power) / ((1 - power) * (2 - power))
        from_estimate = y * np.exp((1 - power) * log_mean) / (1 - power)
        from_mean = np.exp((2 - power) * log_mean) / (2 - power)
        return 2 * np.maximum(exact_fit - from_estimate + from_mean, 0)

    def _log_density_at_mean(self, y: Floats, dispersion: Floats) -> Floats:
        """Return the log density of an estimate that equals its mean. That of a zero is 0."""
        y, dispersion = np.broadcast_arrays(y, dispersion)
        positive = np.where(y > 0, y, self.level)
        amounts = _Amounts.of(positive, dispersion, self.power)
        sd = np.sqrt(amounts.expected_number * (self.power - 1))  # of their number, given the sum
        number, step = amounts.numbers(amounts.expected_number, sd)
        shape = amounts.shape * number
        scaled = positive / amounts.scale
        log_gamma_density = special.xlogy(shape, scaled) - scaled - special.gammaln(shape)
        log_sum = special.logsumexp(amounts.log_chance(number) + log_gamma_density, axis=0)
        return np.where(y > 0, log_sum + np.log(step / positive), 0.0)

    def log_likelihood(self, rows: FittedRows, values: Values) -> Floats:
        """Return the log density of a positive estimate, or the log chance of a zero."""
        dispersion = np.exp(2 * _once_if_in_every_draw(rows.log_sd))
        at_mean = self._log_density_at_mean(rows.y, dispersion)
        return at_mean - self.deviance(rows.y, rows.fitted) / (2 * dispersion)

    def scores_toward_mode(self, rows: FittedRows, values: Values) -> Scores:
        """Raise the information of an estimate above its mean, where the likelihood is steeper."""
        scores = self.scores(rows, values)
        steepness = np.maximum(rows.y / self.expected(rows.fitted), 1)
        return scores._replace(information=steepness * scores.information)

    def tails(self, rows: FittedRows, values: Values) -> tuple[Floats, Floats]:
        """Sum the gamma distribution's tails over the number of amounts."""
        y, fitted, log_sd = np.broadcast_arrays(rows.y, rows.fitted, rows.log_sd)
        amounts = _Amounts.of(self.expected(fitted), np.exp(2 * log_sd), self.power)
        number, step = amounts.numbers(amounts.expected_number, np.sqrt(amounts.expected_number))
        chances = step * np.exp(amounts.log_chance(number))
        scaled = y / amounts.scale
        below = (chances * special.gammainc(amounts.shape * number, scaled)).sum(axis=0)
        above = (chances * special.gammaincc(amounts.shape * number, scaled)).sum(axis=0)
        return below + (y > 0) * np.exp(-amounts.expected_number), above

    def draw(self, rng: np.random.Generator, mean: Floats, dispersion: Floats) -> Floats:
        """Draw the number of amounts, and then their sum."""
        return _Amounts.of(mean, dispersion, self.power).total(rng)

    def simulate(self, noise: Noise, fitted: Floats, log_sd: Floats, values: Values) -> Floats:
        """Draw the same, by their quantile functions."""
        amounts = _Amounts.of(self.expected(fitted), np.exp(2 * log_sd), self.power)
        number = stats.poisson.ppf(noise.uniform(), amounts.expected_number)
        total = special.gammaincinv(amounts.shape * number.clip(1), noise.uniform())
        return np.where(number > 0, amounts.scale * total, 0.0)


@dataclass(frozen=True)
class LinearTweedie(Tweedie):
    """The linear predictor is the mean over the overall mean, but for a bend near 0."""

    name = "linear_tweedie"
    link = "relative mean"

    @property
    def _knee(self) -> Any:
        return self.level / IDENTITY_LINK_SHARPNESS

    def log_mean(self, fitted: Floats) -> Floats:
        """Return the log of a softplus."""
        sharpened = IDENTITY_LINK_SHARPNESS * fitted
        softplus = np.logaddexp(0, np.maximum(sharpened, _LINEAR_BELOW))
        return np.log(self._knee * softplus) + np.minimum(sharpened - _LINEAR_BELOW, 0)

    def symbolic_log_mean(self, pm: Any, fitted: Any) -> Any:
        """Return the same, in PyMC's graph."""
        return pm.math.log(self._knee * pm.math.log1pexp(IDENTITY_LINK_SHARPNESS * fitted))

    def on_link_scale(self, y: Floats) -> Floats:
        """Undo the softplus."""
        softplus = np.maximum(y, _LEAST_SHARE_OF_LEVEL * self.level) / self._knee
        return (softplus + np.log(-np.expm1(-softplus))) / IDENTITY_LINK_SHARPNESS

    def mean_slope(self, fitted: Floats) -> Floats:
        """Return the overall mean, or less in the bend."""
        return self.level * special.expit(IDENTITY_LINK_SHARPNESS * fitted)
