"""Simulation-based calibration: the true value's rank among the draws must be uniform."""

import functools
from dataclasses import replace

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import pymc_sae as sae
from pymc_sae.models.assembling import build_model
from pymc_sae.models.nested_error import graph as whitened
from pymc_sae.models.resolving import resolve_model
from pymc_sae.sampling.contract import Settings
from pymc_sae.sampling.nuts import precompiled as stock
from pymc_sae.sampling.run import make_sampler
from pymc_sae.structure.layout import lay_out
from tests.features import EVERY_TERM, TERMS, population
from tests.support import MODELS, from_tables, scalar_parameters, simulated_tables

KEPT = 99
LEVEL = 0.001


def priors_of(kind):
    priors = {"beta": pm.Normal.dist(0, 2), "sigma2_v": pm.InverseGamma.dist(3, 2)}
    if kind == "dg":
        return {**priors, "sigma2_e": pm.InverseGamma.dist(3, 2)}
    second = pm.InverseGamma.dist(3, 2) if kind == "gdm" else pm.InverseGamma.dist(3, 12)
    return {
        **priors,
        "sigma2_1": pm.InverseGamma.dist(3, 2),
        "sigma2_2": second,
        "p_e": pm.Beta.dist(2, 2),
    }


@functools.cache
def forward_draws(kind, count):
    model = getattr(sae, f"{kind}_model")(
        from_tables(*simulated_tables(m=8, n=4)), parameterization="paper", priors=priors_of(kind)
    )
    names = ["y", "beta", "theta", *scalar_parameters(kind)]
    return dict(
        zip(names, pm.draw([model[name] for name in names], count, random_seed=1), strict=True)
    )


def uniformity(kind, count, near_normal=False):
    """Give the least p-value over the quantities, times their number."""
    (sample, means), truth, ranks = simulated_tables(m=8, n=4), forward_draws(kind, count), []
    priors = resolve_model(kind, from_tables(sample, means)._survey, priors_of(kind))[0].priors
    for run in range(count):
        spec, data = resolve_model(
            kind, from_tables(sample.assign(y=truth["y"][run]), means)._survey
        )
        sampler = make_sampler("nuts", data, replace(spec, priors=priors))
        draws = sampler(Settings(5 * KEPT, 300, 1, run, near_normal=near_normal))
        ranks.append(
            np.hstack(
                [
                    (draws.flat(name)[::5] < truth[name][run]).sum(axis=0)
                    for name in truth
                    if name != "y"
                ]
            )
        )
    return least_p_value(ranks)


def least_p_value(ranks):
    smoothed = (np.array(ranks) + np.random.default_rng(0).random(np.shape(ranks))) / (KEPT + 1)
    return min(
        min(stats.kstest(column, "uniform").pvalue for column in smoothed.T) * smoothed.shape[1], 1
    )


pytestmark = pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "count"),
    [(kind, 1000) for kind in MODELS],
)
def test_ranks_are_uniform(kind, count):
    p_value = uniformity(kind, count)
    print(f"{kind}, {count} data sets: adjusted p = {p_value:.3f}")
    assert p_value > LEVEL


@pytest.mark.slow
def test_ranks_are_uniform_with_the_integrator_for_large_samples():
    p_value = uniformity("gdm", 1000, near_normal=True)
    print(f"adjusted p = {p_value:.3f}")
    assert p_value > LEVEL


@pytest.mark.slow
def test_a_wrong_jacobian_fails(monkeypatch, tmp_path):
    right = whitened.ordered_errors

    def wrong(free, centres):
        errors, log_jacobian = right(free, centres)
        return errors, log_jacobian - pt.log(errors[0] * errors[1])  # the logs' own is forgotten

    monkeypatch.setattr(whitened, "ordered_errors", wrong)
    monkeypatch.setattr(stock, "_callbacks", {})
    monkeypatch.setenv("PYMC_SAE_CACHE_DIR", str(tmp_path))
    assert uniformity("gdm", 100) < LEVEL


@pytest.mark.slow
def test_ranks_are_uniform_with_every_term():
    """Terms learn their constants from the response, so those are held while it is redrawn."""
    data = population(*TERMS, "village", m=10, n=12, unsampled=1).prepared(cluster="village")
    spec, survey = resolve_model("gdm", data._survey, priors_of("gdm"), EVERY_TERM)
    model, count = build_model(survey, replace(spec, parameterization="paper"))[0], 300
    names = ["y", "y_nonzero", *spec.structure.variables]
    truth = dict(
        zip(names, pm.draw([model[name] for name in names], count, random_seed=1), strict=True)
    )
    ranks = [[] for _ in range(count)]
    for sample, response in zip(spec.structure.on_sample(survey), names, strict=False):
        for run, y in enumerate(truth[response]):
            sampler = stock.part_sampler(lay_out(sample._replace(y=1.0 * y), survey), spec.priors)
            for name, draws in sampler(Settings(3 * KEPT, 200, 1, run, target_accept=0.9))[
                0
            ].items():
                ranks[run].extend(np.ravel((draws[0, ::3] < truth[name][run]).sum(axis=0)))
    p_value = least_p_value(ranks)
    print(f"{len(ranks[0])} quantities, {count} data sets: adjusted p = {p_value:.3f}")
    assert p_value > LEVEL


@pytest.mark.slow
def test_the_gibbs_check_refuses_priors_that_it_cannot_serve():
    fit = sae.fit(from_tables(*simulated_tables(m=8, n=4)), priors=priors_of("gdm"), random_seed=1)
    with pytest.raises(sae.DataError, match="cannot serve the prior on 'beta'"):
        sae.check_against_gibbs(fit)
