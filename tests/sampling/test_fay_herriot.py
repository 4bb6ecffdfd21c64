"""The textbook area-level model, by every sampler, against quadrature and R's EBLUPs."""

import formulaic
import numpy as np
import pandas as pd
import pymc as pm
import pytest
from numpy.testing import assert_allclose
from scipy import optimize, special, stats

import pymc_sae as sae
from tests.area_tables import LEFT_OUT_ASIDE, fit_of, prepared, simulated_areas
from tests.sampling.fay_herriot import by_quadrature, given_variance
from tests.support import VERDICT_ASIDE, mcse, outside_file, reference

pytestmark = VERDICT_ASIDE
SAMPLERS = ("exact", "gibbs", "nuts")
PUBLISHED = {
    "milk": "C(major_area)",
    "baseball": "1",
    "king_diabetes": "1",
    "grapes": "surface + workdays - 1",
}
TABLE = simulated_areas("any", m=25, unsampled=3)


def design(table):
    return table[["x0", "x1"]].assign(intercept=1)


def assert_mean(draws, expected):
    assert np.abs((draws.mean(axis=(0, 1)) - expected) / mcse(draws)).max() < 4.5


def chains_of(fit, target):
    return fit.draws(target).to_numpy()


def assert_is_posterior(fit, exact):
    theta = chains_of(fit, "theta")
    mean = exact.expected()
    assert_mean(theta, mean)
    assert_mean((theta - mean) ** 2, exact.expected(lambda values: (values - mean[:, None]) ** 2))
    assert_mean(theta < mean - theta.std(axis=(0, 1)), exact.cdf(mean - theta.std(axis=(0, 1))))
    log_variance = np.log(fit.idata.posterior["sigma2_v"].to_numpy())
    assert_mean(log_variance, exact.weights @ np.log(exact.variances))


def published(name, sampler="exact", draws=None):
    table = pd.read_csv(outside_file(f"areas/{name}"))
    data = sae.prepare_areas(f"direct ~ {PUBLISHED[name]}", table, area="area", variance="vardir")
    fit = sae.fit(data, "fh", sampler=sampler, draws=draws, random_seed=1, progressbar=False)
    x = np.asarray(formulaic.model_matrix(PUBLISHED[name], table))
    return fit, (table["direct"].to_numpy(), table["vardir"].to_numpy(float), x)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_each_sampler_gives_the_posterior(sampler):
    exact = by_quadrature(TABLE["y"], TABLE["se"] ** 2, design(TABLE))
    assert_is_posterior(fit_of(TABLE, "fh", sampler=sampler), exact)


@pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")
@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("line", ["0", "5", "1 + x0"])
def test_estimates_that_lie_on_the_regression_give_the_posterior(line, sampler):
    table = TABLE.eval(f"y = 0 * y + {line}")
    exact = by_quadrature(table["y"], table["se"] ** 2, design(table))
    assert_is_posterior(fit_of(table, "fh", sampler=sampler), exact)


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("name", PUBLISHED)
def test_the_published_tables_give_the_posterior(name, sampler):
    fit, inputs = published(name, sampler)
    assert fit.diagnostics.ok
    assert_is_posterior(fit, by_quadrature(*inputs))


@pytest.mark.parametrize("name", PUBLISHED)
def test_the_eblups_differ_only_by_fixing_the_variance(name):
    """At REML's variance the quadrature's own formulas give R's numbers."""
    fit, inputs = published(name, draws=10_000)
    from_r = reference("area_eblups", data=name)
    reml = optimize.minimize_scalar(
        lambda variance: -given_variance(*inputs, variance)[0],
        bounds=(0, inputs[0].var()),
        options={"xatol": 1e-10},
    ).x
    root_mse = np.sqrt(from_r["mse"].to_numpy())
    assert_allclose((given_variance(*inputs, reml)[1] - from_r["eblup"]) / root_mse, 0, atol=1e-3)

    ours = fit.estimates()
    gaps = np.abs(ours["estimate"].to_numpy() - from_r["eblup"]) / root_mse
    ratios = ours["sd"].to_numpy() / root_mse
    exact = by_quadrature(*inputs)
    print(f"{name}: variance {reml:.3g} by REML, and {exact.weights @ exact.variances:.3g}")
    print(f"{name}: gap {gaps.max():.2f}, SD ratio {ratios.min():.2f} to {ratios.max():.2f}")
    # Baseball has 18 areas and a variance near 0, where a mode and a mean lie furthest apart.
    assert gaps.max() < (1 if name == "baseball" else 0.25)
    assert 0.85 < np.median(ratios) < 1.15


SCALES = {
    "log": ("positive", 1, np.log, lambda y: 1 / y, np.exp),
    "logit": ("rate", 1, special.logit, lambda y: 1 / (y * (1 - y)), special.expit),
    "arcsine": (
        "rate",
        1,
        lambda y: np.arcsin(np.sqrt(y)),
        lambda y: 0.5 / np.sqrt(y * (1 - y)),
        lambda theta: np.sin(theta.clip(0, np.pi / 2)) ** 2,
    ),
}
SCALES |= {f"{name} %": ("rate", 100, *SCALES[name][2:]) for name in ("logit", "arcsine")}


@pytest.mark.parametrize("sampler", SAMPLERS)
@pytest.mark.parametrize("scale", SCALES)
def test_errors_and_estimates_are_on_the_scale_of_the_table(scale, sampler):
    kind, factor, forward, slope, inverse = SCALES[scale]
    table = simulated_areas(kind, m=40, log_odds=0, unsampled=2).query("se != 0")
    exact = by_quadrature(
        forward(table["y"]), (table["se"] * slope(table["y"])) ** 2, design(table)
    )
    shown = table.assign(y=factor * table["y"], se=factor * table["se"])
    fit = fit_of(shown, "fh", f"{scale.split()[0]}(y) ~ x0 + x1", sampler)
    assert_mean(chains_of(fit, "theta"), exact.expected())
    means = chains_of(fit, "mean")
    assert_mean(means, factor * exact.expected(inverse))
    assert_allclose(fit.estimates()["estimate"][:-2], means.mean(axis=(0, 1))[:-2])


def test_check_against_gibbs_passes_nuts_and_fails_a_wrong_posterior():
    fit = fit_of(TABLE, "fh", sampler="nuts")
    assert sae.check_against_gibbs(fit, progressbar=False).ok
    fit._run.draws.variables["sigma2_v"][:] *= 1.5
    assert not sae.check_against_gibbs(fit, progressbar=False).ok


def test_the_pymc_model_may_be_edited():
    model = sae.pymc_model(prepared(TABLE), "fh")
    assert {"beta", "sigma2_v", "theta"} <= set(model.named_vars)
    with model:
        pm.Potential("small_variance", -20 * model["sigma2_v"])
    fit = sae.fit(prepared(TABLE), model, random_seed=1, progressbar=False)
    inputs = TABLE["y"], TABLE["se"] ** 2, design(TABLE)
    with pytest.warns(sae.ModelWarning, match="edited"):
        assert_is_posterior(fit, by_quadrature(*inputs, lambda variance: -20 * variance))


def test_a_prior_may_be_given():
    priors = {"sigma2_v": pm.Gamma.dist(3, 10)}
    fit = sae.fit(prepared(TABLE), "fh", priors=priors, random_seed=1, progressbar=False)
    log_prior = stats.gamma(3, scale=0.1).logpdf
    assert_is_posterior(fit, by_quadrature(TABLE["y"], TABLE["se"] ** 2, design(TABLE), log_prior))


@pytest.mark.parametrize("se", [0.0, np.nan])
def test_an_estimate_with_no_usable_error_is_left_out_and_named(se):
    table = TABLE.copy()
    table.loc[0, "se"] = se
    with pytest.warns(sae.DataWarning, match=r"cannot use the estimate for 1 area \('a0'\)"):
        fit = fit_of(table, "fh")
    y = table["y"].mask(table.index == 0)
    assert_is_posterior(fit, by_quadrature(y, TABLE["se"] ** 2, design(table)))
    assert "unused_estimates" in set(sae.verdict(fit.estimates()).table["check"])


def test_an_enumerated_area_keeps_its_value():
    table = TABLE.copy()
    table.loc[0, ["se", "N"]] = 0.0, table["n"][0]
    first = fit_of(table, "fh").estimates().iloc[0]
    assert_allclose(first[["lower", "upper"]], table["y"][0], atol=0.01 * TABLE["se"].median())


@pytest.mark.filterwarnings(LEFT_OUT_ASIDE)
@pytest.mark.parametrize(("m", "covariates"), [(5, 2), (30, 40)])
def test_an_improper_posterior_is_refused(m, covariates):
    with pytest.raises(sae.DataError, match='improper.*model="auto"'):
        fit_of(simulated_areas("any", m, covariates), "fh")


def test_a_category_with_no_estimate_is_refused_and_auto_serves_it():
    table = TABLE.copy()
    table.loc[24, "region"] = "islands"
    with pytest.raises(sae.DataError, match="no area of some category has an estimate"):
        fit_of(table, "fh", "y ~ region")
    assert fit_of(table, "auto", "y ~ region").estimates()["estimate"].notna().all()
