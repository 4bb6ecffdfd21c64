import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from tests.support import (
    COVARIATES_ASIDE,
    MODELS,
    VERDICT_ASIDE,
    assert_same_means,
    components,
    from_tables,
    mcse,
    paper_data,
    paper_fit,
    quick,
    reference,
    scalar_parameters,
    simulated,
    simulated_tables,
)

DATA = ("corn", "corn_reduced", "aagis")
SAMPLERS = [
    *((model, sampler) for sampler in ("nuts", "gibbs") for model in MODELS),
    ("dg", "exact"),
]


@pytest.mark.parametrize("name", DATA)
@pytest.mark.parametrize(("model", "sampler"), SAMPLERS)
@VERDICT_ASIDE
def test_the_reference_posterior(name, model, sampler):
    fit = paper_fit(name, model, sampler, None if sampler == "nuts" else 10_000)
    means, sds = (0.1, 0.08) if sampler == "nuts" else (0.05, 0.04)
    table, theta = fit.estimates(), reference("posterior_theta", data=name, model=model)
    assert list(map(str, table.index)) == list(theta["area"])
    assert np.abs((table["estimate"].to_numpy() - theta["mean"]) / theta["sd"]).max() < means
    assert_allclose(table["sd"], theta["sd"], rtol=sds)
    if model != "dg":
        columns = ["p_secondary", "p_wide"]
        assert_allclose(
            fit.outliers()[columns],
            reference("posterior_units", data=name, model=model)[columns],
            atol=0.05,
        )
    for row in reference("posterior_parameters", data=name, model=model).itertuples():
        variables = fit._run.draws.variables
        draws = (
            variables["beta"][..., int(row.parameter[4])]
            if "beta" in row.parameter
            else variables[row.parameter]
        )
        for share, value in ((0.25, row.q25), (0.5, row.median), (0.75, row.q75)):
            # The reference has its own error: at worst that of 20,000 independent draws.
            assert abs((draws < value).mean() - share) < 4.5 * np.hypot(
                mcse(draws < value), 0.5 / 20_000**0.5
            )


@pytest.mark.parametrize(("model", "sampler"), SAMPLERS)
@VERDICT_ASIDE
def test_every_sampler_meets_one_contract(model, sampler):
    data = simulated(m=8, n=5, unsampled=2)
    fit, again, other = (
        quick(data, model, sampler=sampler, chains=3, draws=3000, random_seed=seed)
        for seed in (5, 5, 6)
    )
    assert (fit.model, fit.sampler, fit.random_seed) == (model, sampler, 5)
    assert fit.draws().equals(again.draws())
    assert not fit.draws().equals(other.draws())
    assert fit.draws().sizes == {"chain": 3, "draw": 3000, "area": 10}
    posterior = fit.idata.posterior
    assert set(posterior.data_vars) == {"beta", "v", "theta", *scalar_parameters(model)}
    assert list(posterior["coef"].values) == ["Intercept", "x"]
    assert_allclose(posterior["theta"], posterior["beta"].sum("coef") + posterior["v"], atol=1e-10)
    standard = (posterior["v"][..., 8:] / np.sqrt(posterior["sigma2_v"])).to_numpy()
    assert (np.abs((standard**2).mean(axis=(0, 1)) - 1) < 4.5 * mcse(standard**2)).all()
    assert list(fit.estimates()) == ["n", "N", "estimate", "sd", "cv", "median", "lower", "upper"]
    assert list(fit.outliers()) == [
        "area",
        "residual",
        "theta_residual",
        *["p_secondary", "p_wide"] * (model != "dg"),
        *["value", "expected", "standardised"],
    ]
    assert fit.idata.log_likelihood["y"].shape == (3, 3000, 40)
    if model == "gdm":
        assert posterior["p_e"].min() >= 0.5
    if model == "cdm":
        assert (posterior["sigma2_1"] < posterior["sigma2_2"]).all()


@pytest.mark.parametrize("sampler", ["nuts", "gibbs"])
def test_gdm_draws_reweight_into_cdm(sampler):
    def features(fit):
        narrow, wide, weight = components(fit._run).reshape(3, 4, -1)
        return np.stack(
            [np.log(wide / narrow), weight, fit.draws().sel(area="Hardin") - 136], -1
        ), ((narrow + wide) / wide)[..., None] ** 2

    (gdm, ratio), (cdm, _) = (
        features(paper_fit("corn", model, sampler, 10_000 if sampler == "gibbs" else 5000))
        for model in ("gdm", "cdm")
    )
    centre = cdm.mean(axis=(0, 1))
    assert_same_means((gdm - centre) * ratio / ratio.mean(), cdm - centre)
    with pytest.raises(AssertionError):  # so the test has the power to tell the two apart
        assert_same_means(gdm, cdm)


HARD = {
    "aagis": lambda seed: paper_data("aagis"),
    "40% contamination": lambda seed: simulated(m=40, n=4, share=0.4, seed=seed),
    "150 units an area": lambda seed: simulated(m=15, n=150, seed=seed),
    "no area variance": lambda seed: simulated(n=10, area_sd=0, seed=seed),
    "wide majority": lambda seed: simulated(n=15, share=0.7, seed=seed),
    "many normal errors": lambda seed: simulated(n=50, share=0, seed=seed),
}


@pytest.mark.parametrize(
    "seed", [0, *(pytest.param(seed, marks=pytest.mark.slow) for seed in range(1, 20))]
)
@pytest.mark.parametrize("case", HARD)
@COVARIATES_ASIDE
def test_default_fits_converge(case, seed):
    fit = sae.fit(HARD[case](seed), random_seed=seed, progressbar=False)
    assert fit.diagnostics.table["r_hat"].max() < 1.01
    assert fit.diagnostics.divergences == 0
    if seed == 0 and case in ("150 units an area", "no area variance", "wide majority"):
        assert sae.check_against_gibbs(fit).ok
    if case == "wide majority":
        assert fit.summary().loc["sigma2_1", "median"] > fit.summary().loc["sigma2_2", "median"]
        worst = fit.outliers().nlargest(1, "residual").iloc[0]
        assert worst["p_wide"] > 0.9 > worst["p_secondary"]


@pytest.mark.parametrize(("model", "other"), [("dg", "exact"), ("cdm", "gibbs")])
@VERDICT_ASIDE
def test_the_integrator_for_large_samples_gives_the_same_posterior(model, other):
    data = simulated(m=60, n=20, unsampled=3)
    fits = [quick(data, model, sampler=sampler, draws=3000) for sampler in ("nuts", other)]
    assert fits[0]._run.settings.near_normal
    theta, centre = [fit.draws() for fit in fits], fits[1].draws().mean(("chain", "draw"))
    assert_same_means(*theta)
    assert_same_means(*((own - centre) ** 2 for own in theta))
    for name in scalar_parameters(model):
        assert_same_means(*(np.log(fit._run.draws.variables[name]) for fit in fits))


@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
@pytest.mark.parametrize("model", ["dg", "gdm"])
def test_a_large_sample_starts_with_short_trajectories(model):
    """A standard normal of this size needs 31 steps. A badly scaled start takes up to 1,023."""
    data = simulated(m=10_000, n=5)
    fit = sae.fit(data, model, tune=3, draws=10, random_seed=1, progressbar=False)
    assert fit._run.draws.stats["n_steps"].mean() < 4 * 31


def test_an_error_of_a_thousand_sds():
    sample, means = simulated_tables(share=0)
    clean = quick(from_tables(sample.drop(0), means)).estimates()
    sample.loc[0, "y"] += 1000
    for sampler in ("nuts", "gibbs"):
        fit = quick(from_tables(sample, means), "gdm", sampler=sampler)
        assert fit.outliers()["p_wide"][0] > 0.999
        assert ((fit.estimates()["estimate"] - clean["estimate"]).abs() < 0.1 * clean["sd"]).all()
