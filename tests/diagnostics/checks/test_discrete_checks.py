"""The checks, the outliers and LOO of a yes or no, a count and categories."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, log_softmax

import pymc_sae as sae
from tests.features import fitted

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")


def categories(eta, rng):
    log_odds = np.column_stack([np.zeros(len(eta)), eta - 0.5, -eta - 1])
    return np.array(["a", "b", "c"], object)[(log_odds + rng.gumbel(size=log_odds.shape)).argmax(1)]


def negative_binomial(eta, rng):
    return rng.poisson(np.exp(eta) * rng.gamma(2, 0.5, len(eta)))


def one_wild_count(eta, rng):
    return np.where(np.arange(len(eta)) == 17, 400, negative_binomial(eta, rng))


MODELS_TRUE = {
    "logistic": lambda eta, rng: (rng.random(len(eta)) < expit(eta - 1)).astype(int),
    "negative_binomial": negative_binomial,
    "multinomial": categories,
}
FAULTS = {
    "calibration": (
        "logistic",
        lambda eta, rng: (rng.random(len(eta)) < expit(1.5 * eta + 1.2 * eta**2 - 2)).astype(int),
        "not calibrated",
    ),
    "dispersion": (
        "negative_binomial",
        lambda eta, rng: rng.binomial(4, expit(eta + 1)),
        "scatter less",
    ),
    "zeros": (
        "negative_binomial",
        lambda eta, rng: rng.poisson(np.exp(1.8 + eta / 3)) * (rng.random(len(eta)) < 0.7),
        "terms.Zeros()",
    ),
    "outliers": ("negative_binomial", one_wild_count, "row 17"),
}


def fit_to(model, response, seed=0, **options):
    rng = np.random.default_rng(seed)
    census = pd.DataFrame({"area": np.arange(3000) % 20, "x": rng.normal(size=3000)})
    sample = census[:800]
    eta = 0.8 * sample["x"].to_numpy() + rng.normal(0, 0.3, 20)[sample["area"]]
    sample = sample.assign(y=response(eta, rng))
    data = sae.prepare("y ~ x", sample, area="area", census=census)
    return sample, fitted(data, model, "nuts", chains=2, draws=200, tune=200, **options)


@functools.cache
def fit_of_true(model):
    return fit_to(model, MODELS_TRUE[model])


@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_flagged(fault):
    model, response, words = FAULTS[fault]
    check = sae.check_model(fit_to(model, response)[1])
    assert not check.table.loc[fault, "ok"]
    assert words in check.verdict


@pytest.mark.parametrize(
    ("model", "checks"),
    [
        ("logistic", {"calibration"}),
        ("negative_binomial", {"dispersion", "zeros", "outliers"}),
        ("multinomial", {"calibration"}),
    ],
)
def test_the_checks_suit_the_family(model, checks):
    check = sae.check_model(fit_of_true(model)[1])
    assert checks <= set(check.table.index)
    assert not {"skewness", "spread"} & set(check.table.index)
    assert check.ok


@pytest.mark.slow
@pytest.mark.parametrize("model", MODELS_TRUE)
def test_data_from_the_model_pass_nine_times_in_ten(model):
    fits = (fit_to(model, MODELS_TRUE[model], seed)[1] for seed in range(40))
    assert np.mean([sae.check_model(fit).ok for fit in fits]) >= 0.9


def test_a_hurdle_mends_the_zeros_and_loo_prefers_it():
    model, response, _ = FAULTS["zeros"]
    _, plain = fit_to(model, response)
    _, hurdle = fit_to(model, response, terms=[sae.terms.Zeros()])
    assert sae.check_model(hurdle).ok
    assert sae.compare({"plain": plain, "hurdle": hurdle}).index[0] == "hurdle"


def log_likelihood_by_scipy(model, sample, posterior):
    x = np.column_stack([np.ones(len(sample)), sample["x"]])

    def linear_predictor(suffix=""):
        effects = posterior[f"v{suffix}"].to_numpy()[..., sample["area"]]
        return posterior[f"beta{suffix}"].to_numpy() @ x.T + effects

    if model == "logistic":
        return stats.bernoulli.logpmf(sample["y"], expit(linear_predictor()))
    if model == "negative_binomial":
        size = 1 / posterior["dispersion"].to_numpy()[..., None]
        return stats.nbinom.logpmf(sample["y"], size, size / (size + np.exp(linear_predictor())))
    log_odds = [linear_predictor("_b"), linear_predictor("_c")]
    log_chances = log_softmax([0 * log_odds[0], *log_odds], axis=0)
    return sum(
        each * (sample["y"] == label).to_numpy()
        for each, label in zip(log_chances, "abc", strict=True)
    )


@pytest.mark.parametrize("model", MODELS_TRUE)
def test_loo_is_that_of_the_chances_that_scipy_gives(model):
    sample, fit = fit_of_true(model)
    log_likelihood = log_likelihood_by_scipy(model, sample, fit.idata.posterior).reshape(400, -1)
    result = fit.loo(progressbar=False)
    pointwise = np.asarray(result.elpd_i if hasattr(result, "elpd_i") else result.loo_i)
    # With 40 units an area, plain importance sampling is stable, and smoothing hardly moves it.
    plain = -np.log(np.exp(-log_likelihood).mean(axis=0))
    monte_carlo_errors = stats.sem(np.exp(-log_likelihood)) * np.exp(plain)
    assert np.abs((pointwise - plain) / monte_carlo_errors).max() < 1


@pytest.mark.parametrize("model", MODELS_TRUE)
def test_replicates_have_the_samples_frequencies(model):
    sample, fit = fit_of_true(model)
    replicates = fit.posterior_predictive().posterior_predictive["y"].to_numpy().reshape(400, -1)
    observed = fit.posterior_predictive().observed_data["y"].to_numpy()
    for value in np.unique(observed)[:3]:
        shares = (replicates == value).mean(axis=1)
        assert_allclose((observed == value).mean(), shares.mean(), atol=3.3 * shares.std())
    assert len(np.unique(observed)) == sample["y"].nunique()


def test_a_chance_is_not_compared_with_a_density():
    sample, counts = fit_of_true("negative_binomial")
    normal = fitted(counts.data, "dg", "exact")
    with pytest.raises(sae.DataError, match="densit"):
        sae.compare({"count": counts, "normal": normal})
