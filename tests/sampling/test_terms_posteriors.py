"""NUTS and Gibbs on models with terms: they agree, and find what was put in."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats

import pymc_sae as sae
from pymc_sae._runtime.compile.jit import kernel
from pymc_sae.sampling import escalation
from pymc_sae.sampling.convergence import is_unmixed
from pymc_sae.sampling.dispatch import make_sampler
from pymc_sae.sampling.gibbs.blockwise.latent import polya_gamma
from tests.features import EVERY_TERM, TERMS, fitted, population
from tests.support import MODELS

SLOW = pytest.mark.slow


def assert_samplers_agree(data, model, **options):
    fit = fitted(data, model, "nuts", **options)
    assert fit.diagnostics.divergences == 0
    check = sae.check_against_gibbs(fit, progressbar=False)
    assert check.ok, check


def with_every_feature():
    return population(*TERMS, "village", m=14, n=14).prepared(cluster="village", weights="w")


def test_the_samplers_agree_on_every_term_at_the_smallest_steps(monkeypatch):
    """On these data `fit` may first discard two runs with larger steps, for one divergence each."""
    monkeypatch.setattr(
        escalation, "_first_target_accept", lambda *_: max(escalation.TARGET_ACCEPTS)
    )
    assert_samplers_agree(with_every_feature(), "gdm", terms=EVERY_TERM)


@SLOW
@pytest.mark.parametrize(
    ("model", "weighted"), [("gdm", False), ("cdm", False), *((model, True) for model in MODELS)]
)
def test_the_samplers_agree_on_every_term_at_once(model, weighted):
    assert_samplers_agree(with_every_feature(), model, terms=EVERY_TERM, weighted=weighted)


@SLOW
@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_dg_with_every_term_agrees_with_gibbs_though_nuts_may_diverge():
    """88 rows meet nearly as many coefficients, so an area's own spread can narrow to a funnel."""
    fit = fitted(with_every_feature(), "dg", "nuts", terms=EVERY_TERM, weighted=False)
    assert not is_unmixed(fit._run, fit.diagnostics)
    # With fewer than one in a thousand, what they may hide is outside any interval's ends.
    assert fit.idata.sample_stats["diverging"].mean() < 0.001
    check = sae.check_against_gibbs(fit, progressbar=False)
    assert check.ok, check


@SLOW
@pytest.mark.parametrize("model", MODELS)
@pytest.mark.parametrize("name", TERMS)
def test_the_samplers_agree_on_each_term(name, model):
    assert_samplers_agree(population(name).prepared(), model, terms=[TERMS[name]])


@pytest.mark.parametrize("weighted", [False, pytest.param(True, marks=SLOW)])
@pytest.mark.parametrize(
    "case", ["one cluster an area", pytest.param("no cluster variance", marks=SLOW)]
)
def test_hard_cluster_designs_converge(case, weighted):
    people = population(m=60, n=8)
    area, rng = people.sample["area"], np.random.default_rng(0)
    lone = (area > 4) & (case == "one cluster an area")
    sample = people.sample.assign(psu=np.where(lone, 0, rng.integers(0, 3, len(area))))
    data = people._replace(sample=sample).prepared(cluster="psu", weights="w")
    assert_samplers_agree(data, "gdm", weighted=weighted)


SHORT_PATHS = pytest.mark.skipif(not escalation.HAS_NORMAL_INTEGRATOR, reason="none are shortened")


def with_short_paths(monkeypatch, **options):
    monkeypatch.setattr(escalation, "LARGE_SAMPLE_UNITS", 1000)
    data = population("smooth", m=40, n=30).prepared()
    return sae.fit(data, terms=[TERMS["smooth"]], random_seed=1, progressbar=False, **options)


def first_run_alone(monkeypatch):
    """One first run in ten has a divergence here, after which `fit` would use long paths."""
    monkeypatch.setattr(escalation, "_next_settings", lambda run, *_: run.settings)


@SHORT_PATHS
@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_short_paths_give_the_same_posterior(monkeypatch):
    with monkeypatch.context() as patch:
        first_run_alone(patch)
        fit = with_short_paths(patch)
    assert fit.idata.sample_stats["n_steps"].max() <= 7
    assert sae.check_against_gibbs(fit, progressbar=False).ok


@SHORT_PATHS
def test_short_paths_are_dropped_if_they_fail(monkeypatch):
    with pytest.warns(sae.ConvergenceWarning):
        assert not with_short_paths(monkeypatch, draws=20)._run.settings.short_paths


@SHORT_PATHS
@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_paths_that_were_cut_short_are_recorded_and_are_no_fault(monkeypatch, tmp_path):
    monkeypatch.setattr("pymc_sae.sampling.nuts.driver.SHORT_PATH_DEPTH", 1)
    first_run_alone(monkeypatch)
    with_short_paths(monkeypatch, draws=100).save(tmp_path / "fit.nc")
    fit = sae.load(tmp_path / "fit.nc")
    assert fit.idata.sample_stats["reached_max_treedepth"].mean() > 0.5
    assert "tree depth" not in fit.diagnostics.verdict


def true_values(name, people):
    """Give what a term describes for each sampled unit: its mean, log SD or log odds."""
    if name == "zeros":
        return stats.logistic.ppf(people.sample["chance"])
    return people.sample["log_sd" if "spread" in name else "mean"].to_numpy()


@pytest.mark.parametrize("name", [name for name in TERMS if name != "known_spread"])
def test_a_terms_feature_is_recovered(name):
    people = population(name, m=30, n=20, unsampled=0, wide=0)
    run = fitted(people.prepared(), "dg", terms=[TERMS[name]], draws=1500)._run.thinned(1000)
    units, truth = run.samples[-1].fitted_rows(run.draws.flat), true_values(name, people)
    draws = units.fitted
    if "spread" in name:
        draws = units.log_sd + 0.5 * np.log(run.draws.flat("sigma2_e"))[:, None]
    # Units share their errors, so only gross faults show here. Calibration is the sharp test.
    assert np.mean(np.abs(draws.mean(axis=0) - truth) < 3 * draws.std(axis=0)) > 0.95
    assert np.sqrt(np.mean((draws.mean(axis=0) - truth) ** 2)) < 0.4 * truth.std()


def test_known_variances_are_recovered_up_to_their_factor():
    data = population("known_spread", m=30, n=20, wide=0).prepared()
    row = fitted(data, "dg", terms=[TERMS["known_spread"]]).summary().loc["sigma2_e"]
    assert abs(row["mean"] - 1) < 3 * row["sd"] < 0.25


@pytest.mark.parametrize("tilt", [0, 1.5, -12])
@pytest.mark.parametrize("shape", [0.3, 1, 2.5])
def test_polya_gamma_draws_have_the_laws_laplace_transform(shape, tilt):
    draws = many_polya_gammas(np.random.default_rng(0), shape, float(tilt))
    for t in (1, 30):
        values = np.exp(-t * draws)
        exact = (np.cosh(tilt / 2) / np.cosh(np.sqrt(tilt**2 / 4 + t / 2))) ** shape
        assert abs(values.mean() - exact) < 4 * values.std() / np.sqrt(len(values))


@kernel()
def many_polya_gammas(rng, shape, tilt):
    out = np.empty(200_000)
    for k in range(out.size):
        out[k] = polya_gamma(rng, float(shape), tilt)
    return out


def test_a_gibbs_run_that_is_carried_on_equals_a_fresh_one():
    run = fitted(population().prepared(), "gdm", terms=[TERMS["area_spread"]], draws=1500)._run
    sampler = make_sampler("gibbs", run.data, run.spec)
    sampler(replace(run.settings, draws=600))
    assert np.array_equal(sampler(run.settings).flat("area_spread"), run.draws.flat("area_spread"))


def test_nuts_mixes_on_a_clustered_survey_whose_areas_differ_in_their_covariates():
    country = sae.datasets.clustered_country()
    data = sae.prepare(
        "log(income) ~ schooling + age + urban + members",
        country.sample,
        area="district",
        census=country.census,
        cluster="village",
        weights="weight",
    )
    fit = sae.fit(data, terms=[sae.terms.AreaMeans()], random_seed=1, progressbar=False, draws=1000)
    assert fit.summary().loc["sigma2_v", "ess_bulk"] > 1000
