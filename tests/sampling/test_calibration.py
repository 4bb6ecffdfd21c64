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
from pymc_sae.models.resolving import resolve_model
from pymc_sae.sampling.contract import Settings
from pymc_sae.sampling.dispatch import make_sampler
from pymc_sae.sampling.nuts import precompiled
from pymc_sae.structure import layout
from pymc_sae.structure.families.two_normals import TwoNormals
from pymc_sae.structure.layout import lay_out
from tests.features import EVERY_TERM, TERMS, population
from tests.graphs import bym2_covariance
from tests.panels import YEARS, area_names, prepared_units, unit_panel
from tests.sampling.ranks import KEPT, LEVEL, least_p_value
from tests.support import MODELS, from_tables, scalar_parameters, simulated_tables


def priors_of(kind):
    priors = {"beta": pm.Normal.dist(0, 2), "sigma2_v": pm.InverseGamma.dist(3, 2)}
    if kind in ("dg", "t"):
        return {**priors, "sigma2_e": pm.InverseGamma.dist(3, 2)}
    second = pm.InverseGamma.dist(3, 2) if kind == "gdm" else pm.InverseGamma.dist(3, 12)
    return {
        **priors,
        "sigma2_1": pm.InverseGamma.dist(3, 2),
        "sigma2_2": second,
        "p_e": pm.Beta.dist(2, 2),
    }


def forward_draws_with_t_errors(count):
    """Take all but the errors from DG's draws. nu has its default prior."""
    truth, rng = dict(forward_draws("dg", count)), np.random.default_rng(1)
    sample, _ = simulated_tables(m=8, n=4)
    truth["nu"] = 2 + rng.gamma(2, 10, count)
    errors = rng.standard_t(truth["nu"][:, None], (count, len(sample)))
    within_areas = np.outer(truth["beta"][:, 1], sample["x"] - 1)
    mean = truth["theta"][:, sample["area"]] + within_areas
    truth["y"] = mean + np.sqrt(truth["sigma2_e"])[:, None] * errors
    return truth


@functools.cache
def forward_draws(kind, count):
    if kind == "t":
        return forward_draws_with_t_errors(count)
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


pytestmark = pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "count"),
    [(kind, 1000) for kind in (*MODELS, "t")],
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
    right = TwoNormals.unwhitened

    def wrong(*arguments):
        narrow, wide, log_odds, log_jacobian = right(*arguments)
        return narrow, wide, log_odds, log_jacobian - pt.log(narrow * wide)  # forgets the logs

    monkeypatch.setattr(TwoNormals, "unwhitened", wrong)
    monkeypatch.setattr(precompiled, "_callbacks", {})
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
            sampler = precompiled.blockwise_sampler(
                lay_out(sample._replace(y=1.0 * y), survey), spec.priors_of(sample.part)
            )
            for name, draws in sampler(Settings(3 * KEPT, 200, 1, run, target_accept=0.9))[
                0
            ].items():
                ranks[run].extend(np.ravel((draws[0, ::3] < truth[name][run]).sum(axis=0)))
    p_value = least_p_value(ranks)
    print(f"{len(ranks[0])} quantities, {count} data sets: adjusted p = {p_value:.3f}")
    assert p_value > LEVEL


def automatic_parameters(sample, rng):
    """Draw from the automatic model's priors, as the manual gives them for a small sample."""
    part, at = sample.part, {}
    for block in part:
        sd = block.prior.scale
        if block.learned:
            sd *= abs(rng.standard_t(4))
            at[block.variance] = sd**2
        at[block.name] = rng.normal(0, sd, block.size)
    x = sample.mean.x[:, 1 : len(at["beta"])]
    slopes = at["beta"][1:] / x.std(axis=0)
    at["beta"] = np.r_[np.median(sample.y) + 5 * at["beta"][0] - x.mean(axis=0) @ slopes, slopes]

    # 1 / (narrow + wide) ** 2 gives the narrow variance the density 1 / narrow, before its bounds.
    grid = np.geomspace(1e-5, 100, 20_001)
    chances = np.exp(-((1e-4 / grid) ** 2) - grid / 4)
    narrow = part.scale**2 * rng.choice(grid, p=chances / chances.sum())
    variances = rng.permutation([narrow, narrow * (2 / rng.random() - 1)])
    return at | {"sigma2_1": variances[0], "sigma2_2": variances[1], "p_e": rng.uniform(0.5, 1)}


def automatic_data_set(sample, rng, heeds_rounding):
    """The rounding variance is a penalty, so a data set is kept with the chance that it leaves."""
    while True:
        at = automatic_parameters(sample, rng)
        rows = sample.fitted_rows(lambda name, at=at: at[name][None])
        is_first = rng.random(len(sample.y)) < at["p_e"]
        variance = np.where(is_first, at["sigma2_1"], at["sigma2_2"]) * np.exp(2 * rows.log_sd[0])
        penalty = (sample.rounding_variance / (2 * variance)).sum()
        if not heeds_rounding or rng.exponential() > penalty:
            return at, rng.normal(rows.fitted[0], np.sqrt(variance))


def automatic_uniformity(monkeypatch, count, heeds_rounding=True):
    """The model's choices and constants come from one survey, and are held while y is redrawn."""
    data = population("village", m=9, n=8, unsampled=1).prepared(cluster="village")
    spec, survey = resolve_model("auto", data._survey)
    (sample,) = spec.structure.on_sample(survey)
    monkeypatch.setattr(layout, "prior_centre", lambda _: np.median(sample.y))
    rng, ranks = np.random.default_rng(1), []
    for run in range(count):
        truth, y = automatic_data_set(sample, rng, heeds_rounding)
        sampler = precompiled.blockwise_sampler(lay_out(sample._replace(y=y), survey), {})
        draws, _ = sampler(Settings(5 * KEPT, 300, 1, run, target_accept=0.95))
        assert set(draws) == set(truth)
        ranks.append(np.hstack([(draws[name][0, ::5] < truth[name]).sum(axis=0) for name in truth]))
    p_value = least_p_value(ranks)
    print(f"auto, {len(ranks[0])} quantities, {count} data sets: adjusted p = {p_value:.3f}")
    return p_value


@pytest.mark.slow
def test_the_automatic_models_ranks_are_uniform(monkeypatch):
    assert automatic_uniformity(monkeypatch, 500) > LEVEL


@pytest.mark.slow
def test_data_that_ignore_the_rounding_variance_fail(monkeypatch):
    assert automatic_uniformity(monkeypatch, 60, heeds_rounding=False) < LEVEL


@pytest.mark.slow
def test_the_gibbs_check_refuses_priors_that_it_cannot_serve():
    fit = sae.fit(from_tables(*simulated_tables(m=8, n=4)), priors=priors_of("gdm"), random_seed=1)
    with pytest.raises(sae.DataError, match="cannot serve the prior on 'beta'"):
        sae.check_against_gibbs(fit)


def walk_covariance(times):
    """That of a walk which is 0 at 2020, scaled so that its variances' geometric mean is 1."""
    distances = np.array(times, float) - 2020
    covariance = np.minimum.outer(abs(distances), abs(distances)) * (
        np.outer(distances, distances) > 0
    )
    return covariance / stats.gmean(np.diag(covariance))


def tied_uniformity(count, wrong_by=1.0):
    """Draw every block from its prior, as the manual gives it, on an island and two parts."""
    pairs = np.array([(0, 1), (1, 2), (0, 2), (2, 3), (4, 5), (5, 6), (6, 7)])
    neighbours = sae.terms.Neighbours([*area_names(9)[pairs].tolist(), ("a8", None)])
    terms = [neighbours, sae.terms.Surface("east", "north"), sae.terms.DriftingSlopes()]
    data = prepared_units(*unit_panel(3, 3, n=4))
    spec, survey = resolve_model("dg", data._survey, priors_of("dg"), terms)
    (sample,) = spec.structure.on_sample(survey)
    covariances = {
        "lasting": np.eye(9) - 1 / 9,
        "neighbours": wrong_by * bym2_covariance(9, pairs),
        "trend": walk_covariance(YEARS),
        "area_trends": np.kron(np.eye(9), walk_covariance(YEARS)),
    }
    rng, ranks = np.random.default_rng(1), []
    for run in range(count):
        truth = {name: 2 / rng.gamma(3) for name in ("sigma2_v", "sigma2_e")}
        truth |= {"beta": rng.normal(0, 2, 2), "v": rng.normal(0, truth["sigma2_v"] ** 0.5, 36)}
        for block in sample.part:
            if block.name not in truth:
                sd = block.prior.scale * abs(rng.standard_t(4))
                covariance = sd**2 * covariances.get(block.name, np.eye(block.size))
                truth[block.variance] = sd**2
                truth[block.name] = rng.multivariate_normal(np.zeros(block.size), covariance)
        mean = sample.fitted_rows(lambda name, at=truth: at[name][None]).fitted[0]
        drawn = sample._replace(y=rng.normal(mean, truth["sigma2_e"] ** 0.5))
        sampler = precompiled.blockwise_sampler(lay_out(drawn, survey), spec.priors)
        draws, _ = sampler(Settings(6 * KEPT, 300, 1, run, target_accept=0.95))
        ranks.append(np.hstack([(draws[name][0, ::6] < truth[name]).sum(axis=0) for name in truth]))
    p_value = least_p_value(ranks)
    print(f"{len(ranks[0])} quantities, {count} data sets: adjusted p = {p_value:.3f}")
    return p_value


@pytest.mark.slow
@pytest.mark.parametrize("most_dense", [0, 60], ids=["field", "dense"])
def test_ranks_are_uniform_in_space_and_time(most_dense, monkeypatch):
    monkeypatch.setattr(layout, "_MOST_LABELS_BESIDE_A_FIELD", most_dense)
    assert tied_uniformity(300) > LEVEL


@pytest.mark.slow
def test_an_autoregression_of_another_scale_fails():
    assert tied_uniformity(100, wrong_by=9.0) < LEVEL
