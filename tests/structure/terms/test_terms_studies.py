"""What each term gains where its feature is present, and costs where it is not."""

import functools

import numpy as np
import pytest
from scipy import stats

import pymc_sae as sae
from pymc_sae.models.resolving import resolve_model
from pymc_sae.sampling.contract import Settings
from pymc_sae.sampling.dispatch import make_sampler
from pymc_sae.sampling.run import Run
from tests.features import TERMS, population

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")]
SEEDS = range(20)


@functools.cache
def squared_errors(features, name, seed):
    """Give the areas' MSE for the mean and a rate, and the divergences."""
    people = population(*features, seed=seed, m=40, size=100, unsampled=5)
    model = "dg" if "zeros" in features else "gdm"  # so many ties would collapse a mixture
    spec, data = resolve_model(
        model, people.prepared()._survey, terms=[TERMS[name]] if name else []
    )
    settings, name = (
        Settings(300, 300, 2, seed, target_accept=0.95),
        "nuts" if model == "gdm" else "gibbs",
    )
    run = Run(data, spec, name, settings, make_sampler(name, data, spec)(settings))
    table, y = sae.Fit(run).estimates(["mean", "poverty_rate(29)"])["estimate"], people.census["y"]
    truth = np.ravel([own.groupby(people.census["area"]).mean() for own in (y, y < 29)])
    errors = (table.to_numpy() - truth).reshape(2, -1)
    return *(errors**2).mean(axis=1), np.sum(run.draws.stats.get("diverging", 0))


def study(features, name):
    own, plain = (
        np.array([squared_errors(features, term, seed) for seed in SEEDS]) for term in (name, None)
    )
    return own[:, :2], plain[:, :2], own[:, 2].sum()


@pytest.mark.parametrize("name", TERMS)
def test_a_term_improves_the_estimates_where_its_feature_is(name):
    own, plain, _ = study((name,), name)
    ratios = np.sqrt(own.mean(axis=0) / plain.mean(axis=0))
    print(f"{name}, present: RMSE ratio {ratios[0]:.3f} for means and {ratios[1]:.3f} for rates")
    gains = (plain - own) / plain.mean(axis=0)
    assert (gains.mean(axis=0) > 2 * stats.sem(gains)).any()
    assert (gains.mean(axis=0) > -2 * stats.sem(gains)).all()


# Variances that are declared known are not shrunk, so a wrong declaration is no absent feature.
@pytest.mark.parametrize("name", [name for name in TERMS if name != "known_spread"])
def test_a_term_costs_little_where_it_is_not(name):
    own, plain, divergences = study((), name)
    ratios = np.sqrt(own.mean(axis=0) / plain.mean(axis=0))
    print(f"{name}, absent: RMSE ratios {ratios.round(3)}, {divergences:.0f} divergences")
    assert (ratios < 1.03).all()
    assert divergences == 0
