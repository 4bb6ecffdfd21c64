"""Simulation-based calibration of the logistic, negative binomial and multinomial models.

The parameters and responses are drawn with NumPy alone. A data set may be dropped for what its
responses are, since that leaves its posterior as it is.
"""

import numpy as np
import pandas as pd
import pytest
from scipy import special, stats

import pymc_sae as sae
from pymc_sae.models.resolving import resolve_model
from pymc_sae.sampling.contract import Settings
from pymc_sae.sampling.dispatch import make_sampler
from tests.sampling.ranks import KEPT, LEVEL, least_p_value

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")]

THINNING = 5
AREAS = 9  # of which the last is unsampled
VILLAGES = 16
UNITS = 128
VILLAGE = np.arange(UNITS) * VILLAGES // UNITS
AREA = VILLAGE // 2
X = np.random.default_rng(0).normal(2, 3, UNITS)
MONTHS = 1 + np.arange(UNITS) % 12
CATEGORIES = ["walk", "bus", "car", "bike"]
LOGISTIC_SD = 1.8


def half_t(rng, scale):
    return scale * abs(rng.standard_t(4))


def draw_part(rng, unit, level, effect_scale=0.5):
    """``level`` is the linear predictor at the covariate's mean, without any effect."""
    slope = rng.normal(0, unit / X.std())
    area_sd, village_sd = half_t(rng, effect_scale * unit), half_t(rng, effect_scale * unit)
    return {
        "beta": np.array([level - slope * X.mean(), slope]),
        "v": rng.normal(0, area_sd, AREAS),
        "u": rng.normal(0, village_sd, VILLAGES),
        "sigma2_v": area_sd**2,
        "sigma2_u": village_sd**2,
    }


def predictor(at, suffix=""):
    beta, v, u = (at[name + suffix] for name in ("beta", "v", "u"))
    return beta[..., :1] + beta[..., 1:] * X + v[..., AREA] + u[..., VILLAGE]


class Logistic:
    name = "logistic"
    design = {}

    def __init__(self, effect_scale=0.5):
        self.effect_scale = effect_scale

    def data_set(self, rng):
        while True:
            at = draw_part(rng, LOGISTIC_SD, rng.normal(0, 5 * LOGISTIC_SD), self.effect_scale)
            y = (rng.logistic(size=UNITS) < predictor(at)).astype(int)
            if 0 < y.sum() < UNITS:
                return at, y

    def log_likelihood(self, at, y):
        return special.log_expit((2 * y - 1) * predictor(at)).sum(axis=-1)


class NegativeBinomial:
    name = "negative_binomial"
    design = {"exposure": "months"}

    def __init__(self, inflation=1.0):
        self.inflation = inflation

    def data_set(self, rng):
        """The level's prior is centred on the sample's rate, so it is applied by rejection."""
        while True:
            level = rng.uniform(-35, 35)
            at = draw_part(rng, 1.0, level)
            dispersion = half_t(rng, 1.0) ** 2
            variance = self.inflation * dispersion
            rates = np.exp(predictor(at)) * rng.gamma(1 / variance, variance, UNITS)
            y = rng.poisson(np.minimum(MONTHS * rates, 1e9))
            centre = np.log((y.sum() + 0.5) / MONTHS.sum())
            is_kept = rng.exponential() > ((level - centre) / 5) ** 2 / 2
            if is_kept and 1 < y.max() < 10_000:
                return at | {"dispersion": dispersion}, y

    def log_likelihood(self, at, y):
        size = 1 / np.asarray(at["dispersion"])[..., None]
        means = MONTHS * np.exp(predictor(at))
        return stats.nbinom(size, size / (size + means)).logpmf(y).sum(axis=-1)


class Multinomial:
    name = "multinomial"
    design = {}

    def __init__(self, slopes_sd=1.0):
        self.slopes_sd = slopes_sd

    def _parameters(self, rng):
        labels = CATEGORIES[1:]
        parts = [draw_part(rng, LOGISTIC_SD, rng.normal(0, 5 * LOGISTIC_SD)) for _ in labels]
        slopes = np.zeros((len(parts), len(parts)))
        for k in range(1, len(parts)):
            slopes[k, :k] = rng.normal(0, self.slopes_sd / np.sqrt(k), k)
        from_residuals = np.linalg.inv(np.eye(len(parts)) - slopes)
        effects = from_residuals @ [part["v"] for part in parts]
        covariance = from_residuals * [part["sigma2_v"] for part in parts] @ from_residuals.T

        at = {}
        for k, label in enumerate(labels):
            part = parts[k] | {"v": effects[k], "sigma2_v": covariance[k, k]}
            at |= {f"{name}_{label}": value for name, value in part.items()}
            for j in range(k):
                rho = covariance[j, k] / np.sqrt(covariance[j, j] * covariance[k, k])
                at[f"rho_v_{labels[j]}_v_{label}"] = rho
        return at

    def _log_chances(self, at):
        log_odds = [predictor(at, f"_{label}") for label in CATEGORIES[1:]]
        return special.log_softmax([np.zeros_like(log_odds[0]), *log_odds], axis=0)

    def data_set(self, rng):
        """The model takes the categories from the most common to the rarest, as they are drawn."""
        while True:
            at = self._parameters(rng)
            log_chances = self._log_chances(at)
            category = (log_chances + rng.gumbel(size=log_chances.shape)).argmax(axis=0)
            counts = np.bincount(category, minlength=len(CATEGORIES))
            if (np.diff(counts) < 0).all() and counts[-1] > 1:
                return at, np.array(CATEGORIES)[category]

    def log_likelihood(self, at, y):
        by_category = zip(CATEGORIES, self._log_chances(at), strict=True)
        return sum(log_chances @ (y == label) for label, log_chances in by_category)


def posterior(family, y, seed):
    codes = 100 + VILLAGE  # of one length, since clusters are sorted as text
    units = pd.DataFrame({"area": AREA, "village": codes, "x": X, "months": MONTHS})
    census = pd.concat([units, units[:1].assign(area=AREAS - 1, village=0)])
    data = sae.prepare(
        "y ~ x", units.assign(y=y), area="area", census=census, cluster="village", **family.design
    )
    spec, survey = resolve_model(family.name, data._survey)
    settings = Settings(THINNING * KEPT, 300, 1, seed, target_accept=0.95)
    draws = make_sampler("nuts", survey, spec)(settings)
    return {name: draws.flat(name)[::THINNING] for name in spec.structure.variables}


def uniformity(family, count):
    """The log likelihood is ranked too, or draws from the prior would pass."""
    rng, ranks = np.random.default_rng(1), []
    for run in range(count):
        truth, y = family.data_set(rng)
        draws = posterior(family, y, run)
        assert set(draws) == set(truth)
        for at in (truth, draws):
            at["log likelihood"] = family.log_likelihood(at, y)
        ranks.append(np.hstack([(draws[name] < truth[name]).sum(axis=0) for name in truth]))
    p_value = least_p_value(ranks)
    print(f"{len(ranks[0])} quantities, {count} data sets: adjusted p = {p_value:.2g}")
    return p_value


@pytest.mark.parametrize("family", [Logistic, NegativeBinomial, Multinomial])
def test_ranks_are_uniform(family):
    assert uniformity(family(), 500) > LEVEL


@pytest.mark.parametrize(
    "family",
    [
        pytest.param(Logistic(effect_scale=0.2), id="smaller effects"),
        pytest.param(NegativeBinomial(inflation=1.3), id="more dispersion"),
        pytest.param(Multinomial(slopes_sd=0.0), id="uncorrelated areas"),
    ],
)
def test_data_from_another_model_fail(family):
    assert uniformity(family, 150) < LEVEL
