"""One contract, which every prior of a block must meet."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_sae.structure.priors import (
    PRIORS,
    Autoregression,
    Centred,
    Fixed,
    Flat,
    FlatVariance,
    Independent,
    Widened,
)
from tests.newcomers import RandomWalk

SIZE = 5
PYTHON = pytensor.Mode("py", None)


def half_t_variance(variance):
    sd = np.sqrt(variance)
    return stats.t(4, 0, 0.7).logpdf(sd) - np.log(sd)


STEPS = np.minimum.outer(np.arange(1, SIZE + 1), np.arange(1, SIZE + 1))
# A walk that is 0 at time 0, between the two times that were surveyed.
TIMES = np.array([-1.0, 1.0, 2.0, 5.0, 5.5])
FROM_ORIGIN = np.minimum.outer(TIMES, TIMES).clip(0) + np.diag(TIMES < 0)
# Each prior, with its covariance at a variance of 1 and its variance's log density.
CASES = {
    "Flat": (Flat(), np.eye(SIZE), None),
    "Fixed": (Fixed(0.7), 0.49 * np.eye(SIZE), None),
    "FlatVariance": (FlatVariance(), np.eye(SIZE), lambda variance: 0.0),
    "Independent": (Independent(0.7), np.eye(SIZE), half_t_variance),
    "Widened": (Widened(0.7, np.zeros(SIZE)), np.eye(SIZE), stats.lomax(2, scale=0.49).logpdf),
    "Centred": (Centred(0.7, SIZE), np.eye(SIZE) - 1 / SIZE, half_t_variance),
    "Autoregression": (
        Autoregression.walks(0.7, TIMES, TIMES[:2], 1),
        FROM_ORIGIN,
        half_t_variance,
    ),
    "RandomWalk": (RandomWalk.of(0.7, SIZE), STEPS, half_t_variance),
}
every_prior = pytest.mark.parametrize("name", CASES)


def test_every_prior_has_a_case():
    assert set(PRIORS) <= set(CASES)


@every_prior
def test_the_map_from_normals_gives_the_covariance(name):
    prior, covariance, _ = CASES[name]
    hyperparameters = {"sigma2": 2.0} if prior.hyperparameters else {}
    count = prior.count_normals(SIZE)
    root = np.transpose(
        [prior.coefficients(unit, hyperparameters, vars(prior)) for unit in np.eye(count)]
    )
    whole = root if prior.root() is None else prior.root() @ root
    assert_allclose(whole @ whole.T, hyperparameters.get("sigma2", 1) * covariance, atol=1e-12)
    is_multiple_of_identity = count == SIZE and np.allclose(whole, whole[0, 0] * np.eye(SIZE))
    assert prior.is_independent == is_multiple_of_identity

    normals = np.random.default_rng(0).normal(size=count)
    fields = {key: pytensor.shared(np.asarray(value)) for key, value in vars(prior).items()}
    in_graph = type(prior).coefficients(pt.as_tensor(normals), hyperparameters, fields)
    assert_allclose(in_graph.eval(mode=PYTHON), root @ normals)


@every_prior
def test_the_hyperparameters_have_their_names_and_their_density(name):
    prior, _, log_density = CASES[name]
    fields = {key: pytensor.shared(np.asarray(value)) for key, value in vars(prior).items()}
    with pm.Model() as model:
        added = type(prior).add_hyperparameters(pm, "b", fields, pytensor.shared(3.0))
    assert tuple(added) == prior.hyperparameters
    assert [value.name for value in added.values()] == [f"{key}_b" for key in added]
    assert [value.ndim for value in model.value_vars] == [0] * len(added)
    assert (log_density is None) == (not added)
    if not added:
        return
    (variance,) = model.replace_rvs_by_values([added["sigma2"]])
    slope = pt.grad(variance, model.value_vars[0])
    function = pytensor.function(model.value_vars, [variance, slope, model.logp()], mode=PYTHON)
    points = (function(free) for free in (-2.0, 0.0, 0.5, 3.0))
    gaps = [logp - np.log(slope) - log_density(variance) for variance, slope, logp in points]
    assert np.ptp(gaps) < 1e-6


def test_a_widened_effect_has_the_sum_of_both_variances():
    prior = Widened(0.7, np.array([0.0, 7.0]))
    assert_allclose(prior.coefficients(np.ones(2), {"sigma2": 2.0}, vars(prior)) ** 2, [2, 9])
