"""One contract, which every family must meet. PyMC's distributions and scipy are the oracles."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import integrate, stats

from pymc_sae.structure.families import FAMILIES
from pymc_sae.structure.families.base import FittedRows
from pymc_sae.structure.families.bernoulli import Bernoulli
from pymc_sae.structure.families.noise import GeneratorNoise
from tests.newcomers import KnownVariances, Poisson

EVERY_FAMILY = [*FAMILIES.values(), Bernoulli(), Poisson(), KnownVariances()]
PYTHON = pytensor.Mode("py", None)

every_family = pytest.mark.parametrize("family", EVERY_FAMILY, ids=lambda family: family.name)
seeds = st.integers(0, 2**32 - 1)


def some_values(family, rng):
    """Parameters near the family's own first guess."""
    guess = family.first_guess(np.exp(rng.normal()))
    return {name: value * rng.uniform(0.85, 1.15) for name, value in guess.items()}


def simulated_rows(family, rng, values, count):
    fitted = rng.normal(0, 1, count)
    log_sd = rng.normal(0, 0.5, count) if family.has_errors else np.zeros(count)
    y = family.simulate(GeneratorNoise(rng, (count,)), fitted, log_sd, values)
    return FittedRows(y, fitted, log_sd, np.zeros(count))


@every_family
def test_a_family_names_its_parameters(family):
    assert set(family.first_guess(1.0)) == set(family.parameters)
    assert set(family.variances) <= set(family.parameters)
    assert family.words and family.method.endswith(".") and family.link


@pytest.mark.usefixtures("uncompiled")
@every_family
def test_the_numpy_density_and_scores_are_those_of_the_pymc_distribution(family):
    rng = np.random.default_rng(0)
    values = some_values(family, rng)
    rows = simulated_rows(family, rng, values, 200)
    fitted, log_sd = pt.tensor(shape=(200,)), pt.tensor(shape=(200,))
    distribution = family.distribution(pm, fitted, log_sd, values)
    logp = pm.logp(distribution, rows.y.astype(distribution.dtype))
    slopes = pt.grad(logp.sum(), [fitted, log_sd], disconnected_inputs="ignore")
    function = pytensor.function(
        [fitted, log_sd], [logp, *slopes], mode=PYTHON, on_unused_input="ignore"
    )
    expected, by_mean, by_log_sd = function(rows.fitted, rows.log_sd)
    scores = family.scores(rows, values)
    assert_allclose(family.log_likelihood(rows, values), expected, rtol=1e-6)
    assert_allclose(scores.of_mean, by_mean, rtol=1e-5, atol=1e-7)
    assert_allclose(scores.of_log_sd, by_log_sd, rtol=1e-5, atol=1e-6)
    assert (scores.information > 0).all()


@every_family
@given(seed=seeds)
def test_the_tails_and_the_mean_follow_from_the_density(family, seed):
    rng = np.random.default_rng(seed)
    values = some_values(family, rng)
    row = FittedRows(*(column[0] for column in simulated_rows(family, rng, values, 1)))

    def density(y):
        return np.exp(family.log_likelihood(row._replace(y=y), values))

    if family.has_errors:
        smaller = integrate.quad(density, -np.inf, row.y)[0]
        larger = integrate.quad(density, row.y, np.inf)[0]
        mean = integrate.quad(lambda y: y * density(y), -np.inf, np.inf)[0]
        equal = 0
    else:
        support = np.arange(2.0 if isinstance(family, Bernoulli) else 5000.0)
        chances = density(support)
        smaller, larger = chances[support < row.y].sum(), chances[support > row.y].sum()
        mean, equal = support @ chances, density(row.y)
    assert smaller + equal + larger == pytest.approx(1, abs=1e-6)
    assert_allclose(family.tails(row, values), [smaller, larger], atol=1e-6)
    assert family.expected(row.fitted) == pytest.approx(mean, abs=1e-5)


@every_family
def test_simulated_responses_have_normal_quantile_residuals(family):
    rng = np.random.default_rng(0)
    values = some_values(family, rng)
    rows = simulated_rows(family, rng, values, 50_000)
    assert stats.kstest(family.quantile_residuals(rng, rows, values), "norm").pvalue > 1e-4
    shifted = family.quantile_residuals(rng, rows._replace(fitted=rows.fitted + 0.3), values)
    assert stats.kstest(shifted, "norm").pvalue < 1e-4  # so the test has power


@every_family
def test_the_preliminary_fit_climbs_the_likelihood(family):
    rng = np.random.default_rng(0)
    rows = simulated_rows(family, rng, family.first_guess(1.0), 2000)
    start = family.first_guess(30.0)
    improved = family.improved(rows, np.ones(2000), start)
    gain = (family.log_likelihood(rows, improved) - family.log_likelihood(rows, start)).sum()
    assert gain > 0 if family.variances else gain >= 0


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    "family", [family for family in EVERY_FAMILY if family.parameters], ids=lambda f: f.name
)
def test_the_free_variables_start_at_the_origin_and_give_a_flat_prior(family):
    guess = family.first_guess(2.0)
    with pm.Model() as model:
        named = family.add_parameters(pm, family.origin(guess, 100))
    assert tuple(named) == family.parameters
    parameters = pt.stack(model.replace_rvs_by_values(list(named.values())))
    function = pytensor.function(model.value_vars, [parameters, model.logp()], mode=PYTHON)
    shapes = [np.shape(value) for value in model.initial_point().values()]
    ends = np.cumsum([int(np.prod(shape)) for shape in shapes])

    def at(point):
        pieces = np.split(point, ends[:-1])
        return function(
            *(piece.reshape(shape) for piece, shape in zip(pieces, shapes, strict=True))
        )

    assert_allclose(at(np.zeros(ends[-1]))[0], list(guess.values()))
    gaps = []
    for point in np.random.default_rng(0).normal(0, 1.5, (6, ends[-1])):
        jacobian = [at(point + h)[0] - at(point - h)[0] for h in 1e-6 * np.eye(ends[-1])]
        gaps.append(at(point)[1] - np.linalg.slogdet(jacobian)[1])
    assert np.ptp(gaps) < 1e-5


@pytest.mark.parametrize(
    "family", [family for family in EVERY_FAMILY if family.variances], ids=lambda f: f.name
)
def test_errors_have_the_variance_and_the_prior_that_the_family_states(family):
    rng = np.random.default_rng(0)
    values = some_values(family, rng)
    variance = integrate.quad(
        lambda error: error**2 * np.exp(family.log_density(error**2, values)), -np.inf, np.inf
    )[0]
    in_draws = {name: np.full(20_000, value) for name, value in values.items()}
    drawn = family.mean_variance(rng, 7, in_draws)
    assert drawn.mean() == pytest.approx(variance, abs=4.5 * stats.sem(drawn) + 1e-6)
    # The prior is the same in any units.
    variances = np.array([values[name] for name in family.variances])
    rescaled = family.log_variance_prior(7 * variances, np.log) + len(variances) * np.log(7)
    assert rescaled == pytest.approx(family.log_variance_prior(variances, np.log))


@pytest.mark.parametrize("count", [1, 5])
@pytest.mark.parametrize(
    "family", [family for family in EVERY_FAMILY if family.has_errors], ids=lambda f: f.name
)
def test_a_normal_of_the_drawn_variance_is_a_sum_of_errors(family, count):
    rng, n_draws = np.random.default_rng(0), 100_000
    values = some_values(family, rng)
    in_draws = {name: np.full(n_draws, value) for name, value in values.items()}
    sums = rng.normal(0, np.sqrt(count * family.mean_variance(rng, count, in_draws)), n_draws)
    errors = family.draw_errors(GeneratorNoise(rng, (count, n_draws)), values)
    assert stats.ks_2samp(sums, errors.sum(axis=0)).pvalue > 1e-4


@pytest.mark.parametrize(
    "family", [family for family in EVERY_FAMILY if family.is_mixture], ids=lambda f: f.name
)
@given(narrow=st.floats(0.01, 100), ratio=st.floats(1.01, 100), weight=st.floats(0.01, 0.99))
def test_a_mixtures_names_keep_its_components(family, narrow, ratio, weight):
    named = family.named(np.array(narrow), np.array(narrow * ratio), np.array(weight))
    assert_allclose(family.components(named), [narrow, narrow * ratio, weight])
    assert named[family.weight] >= family.least_weight
    assert not family.ordered or named["sigma2_1"] < named["sigma2_2"]
