"""NUTS on the ordinary graph, against NUTS on the kernels."""

import numpy as np
import pytest

import pymc_sae as sae
from tests.features import TERMS, fitted, population
from tests.support import assert_same_means, from_tables, simulated_tables


@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_a_seeds_draws_do_not_depend_on_the_order_of_the_tables():
    sample, means = simulated_tables(m=12, unsampled=2)
    shuffled = sample.sample(frac=1, random_state=0), means[::-1]
    first, second = (
        fitted(from_tables(*tables), "t", "nuts", draws=20, tune=20).idata.posterior["v"]
        for tables in ((sample, means), shuffled)
    )
    assert np.array_equal(first, second.sel(area=first["area"]))


@pytest.mark.slow
@pytest.mark.parametrize(("name", "added"), [("auto", ["effect", "spread"]), ("dg", ["zeros"])])
def test_both_engines_give_one_posterior(name, added):
    data = population("village", *added).prepared(cluster="village")
    terms = [TERMS[term] for term in added]
    model = sae.pymc_model(data, name, parameterization="ordinary", terms=terms)
    ordinary, compiled = fitted(data, model, "nuts"), fitted(data, name, "nuts", terms=terms)
    for variable in compiled._run.structure.variables:
        # By quantiles, since some variances have no mean.
        draws = [np.asarray(fit.idata.posterior[variable]) for fit in (ordinary, compiled)]
        low, middle, high = np.quantile(np.concatenate(draws, 1), [0.1, 0.5, 0.9], axis=(0, 1))
        assert_same_means(*(values < middle for values in draws))
        assert_same_means(*((values < low) | (values > high) for values in draws))
