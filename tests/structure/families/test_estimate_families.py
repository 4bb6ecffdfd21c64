"""The sampling distributions of direct estimates, against scipy, integrals and simulation."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

from pymc_sae.structure.families.base import FittedRows
from pymc_sae.structure.families.effective_binomial import EffectiveBinomial
from pymc_sae.structure.families.known_variance import NormalEstimates
from pymc_sae.structure.families.noise import GeneratorNoise
from pymc_sae.structure.families.tweedie import LinearTweedie, Tweedie

FAMILIES = [
    NormalEstimates(),
    EffectiveBinomial(),
    EffectiveBinomial(100.0),
    Tweedie(1.2, 2.0),
    Tweedie(1.9, 2.0),
    LinearTweedie(1.5, 2.0),
]
every_family = pytest.mark.parametrize("family", FAMILIES, ids=repr)


def rows_of(y, fitted, dispersion):
    y, fitted, dispersion = np.broadcast_arrays(np.atleast_1d(y), fitted, dispersion)
    return FittedRows(1.0 * y, 1.0 * fitted, 0.5 * np.log(dispersion), np.zeros(len(y)))


def simulated_rows(family):
    rng = np.random.default_rng(0)
    fitted, dispersion = rng.normal(0.5, 0.5, 100), 1 / rng.integers(1, 30, 100)
    return rows_of(family.draw(rng, family.expected(fitted), dispersion), fitted, dispersion)


@pytest.mark.usefixtures("uncompiled")
@every_family
def test_pymc_has_the_same_likelihood_and_scores(family):
    rows = simulated_rows(family)
    fitted = pt.tensor(shape=(100,))
    logp = pm.logp(family.distribution(pm, fitted, pt.as_tensor(rows.log_sd), {}), rows.y)
    outputs = [logp, pt.grad(logp.sum(), fitted)]
    function = pytensor.function([fitted], outputs, mode=pytensor.Mode("py", None))
    here, slope = function(rows.fitted)
    moved = rows._replace(fitted=rows.fitted + 0.3)
    change = family.log_likelihood(moved, {}) - family.log_likelihood(rows, {})
    assert_allclose(function(moved.fitted)[0] - here, change, atol=1e-9)
    assert_allclose(family.scores(rows, {}).of_mean, slope, atol=1e-9)


@every_family
def test_the_deviance_is_twice_the_loss_from_an_exact_fit(family):
    rows = simulated_rows(family)
    rows = FittedRows(*(column[family.variance_function(rows.y) > 0] for column in rows))
    exact = rows._replace(fitted=family.on_link_scale(rows.y))
    loss = family.log_likelihood(exact, {}) - family.log_likelihood(rows, {})
    expected = 2 * loss * np.exp(2 * rows.log_sd)
    assert_allclose(family.deviance(rows.y, rows.fitted), expected, atol=1e-7)


@every_family
@given(st.floats(-1, 4))
def test_the_link_has_its_inverse_and_slope(family, value):
    fitted = np.array([value])
    assert_allclose(family.on_link_scale(family.expected(fitted)), fitted, atol=1e-8)
    rise = family.expected(fitted + 1e-6) - family.expected(fitted - 1e-6)
    assert_allclose(family.mean_slope(fitted), rise / 2e-6, rtol=1e-6)


@every_family
@pytest.mark.parametrize("way", ["draw", "simulate", "pymc"])
def test_simulated_estimates_have_the_mean_variance_and_tails(family, way, uncompiled):
    rng, count = np.random.default_rng(1), 20_000
    rows = rows_of(np.zeros(count), 0.3, 1 / 6)
    mean = family.expected(rows.fitted)
    if way == "draw":
        y = family.draw(rng, mean, np.full(count, 1 / 6))
    elif way == "simulate":
        y = family.simulate(GeneratorNoise(rng, (count,)), rows.fitted, rows.log_sd, {})
    else:
        y = pm.draw(family.distribution(pm, rows.fitted, rows.log_sd, {}), random_seed=1)
    point = np.quantile(y, 0.2, method="lower")
    below, above = family.tails(rows_of(point, 0.3, 1 / 6), {})
    for sampled, expected in [
        (y, mean[0]),
        ((y - mean) ** 2, family.variance_function(mean[0]) / 6),
        (y < point, below[0]),
        (y > point, above[0]),
    ]:
        assert abs(sampled.mean() - expected) < 4.5 * sampled.std() / np.sqrt(count)


@given(st.integers(1, 200), st.floats(0, 1), st.floats(-4, 4), st.sampled_from([1.0, 100.0]))
def test_a_whole_effective_size_gives_the_binomial(trials, share, log_odds, ceiling):
    successes = round(share * trials)
    family, exact = EffectiveBinomial(ceiling), stats.binom(trials, special.expit(log_odds))
    rows = rows_of(ceiling * (successes / trials), log_odds, 1 / trials)
    per_step = exact.logpmf(successes) + np.log(trials / ceiling)
    assert_allclose(family.log_likelihood(rows, {}), per_step, atol=1e-8)
    tails = exact.cdf(successes - 1), exact.sf(successes)
    assert_allclose(np.ravel(family.tails(rows, {})), tails, atol=1e-9)


@given(st.floats(0.2, 5), st.floats(0.2, 5), st.floats(-4, 1))
def test_the_power_one_and_a_half_has_its_bessel_form(y, mean, log10_dispersion):
    """Exponential amounts give a noncentral chi-squared with no degrees of freedom."""
    dispersion = 10**log10_dispersion
    number, scale = 2 * np.sqrt(mean) / dispersion, dispersion * np.sqrt(mean) / 2
    argument = 2 * np.sqrt(number * y / scale)
    log_bessel = np.log(special.ive(1, argument)) + argument
    expected = log_bessel + 0.5 * np.log(number / (scale * y)) - number - y / scale
    found = Tweedie(1.5, 1.0).log_likelihood(rows_of([y, 0], np.log(mean), dispersion), {})
    assert_allclose(found, [expected, -number], rtol=1e-7, atol=1e-7)


@pytest.mark.parametrize("power", [1.1, 1.5, 1.95])
@pytest.mark.parametrize("dispersion", [1e-4, 0.05, 1.0])
def test_the_tweedie_density_and_its_zero_sum_to_one(power, dispersion):
    family, spread = Tweedie(power, 1.0), np.sqrt(dispersion)
    log_y = np.linspace(-40 * spread, min(12 * spread, 5), 8001)
    density = np.exp(family.log_likelihood(rows_of(np.exp(log_y), 0.0, dispersion), {}) + log_y)
    zero = np.exp(family.log_likelihood(rows_of(0.0, 0.0, dispersion), {}))
    assert_allclose(np.trapezoid(density, log_y) + zero, 1, atol=1e-5)
