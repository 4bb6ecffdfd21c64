"""Models as users extend and sample them. Each compiles its own code, so there are few."""

import functools
import re

import arviz as az
import numpy as np
import pymc as pm
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.diagnostics.loo.leave_out import leave_out
from pymc_sae.models.resolving import resolve_model
from pymc_sae.sampling.nuts.custom import _is_internal
from tests.features import Population, population
from tests.support import assert_same_means, paper_data, paper_fit, reference

pytestmark = pytest.mark.filterwarnings(
    "ignore:.*(BLAS|Potentials):UserWarning", "ignore:(?s).*model was edited:pymc_sae.ModelWarning"
)
SHIFT = 0.3


def tilted_model():
    """Tilting a near-normal density by t x moves its mean by t var(x)."""
    hardin = reference("posterior_theta", data="corn", model="gdm").iloc[11]
    with sae.gdm_model(paper_data("corn")) as model:
        pm.Potential("tilt", SHIFT / hardin["sd"] * model["theta"][11])
        pm.Deterministic("gap", model["theta"][11] - model["theta"][0])
        pm.Deterministic("doubled", 2 * model["theta"], dims="area")
        pm.Deterministic("by_unit", model["v"][paper_data("corn")._survey.units.area], dims="unit")
        pm.Deterministic("constant", 0 * model["p_e"])
    return model


@functools.cache
def tilted_fit():
    return sae.fit(paper_data("corn"), tilted_model(), random_seed=1, progressbar=False)


def test_fit_respects_an_edit_although_the_stock_model_is_compiled():
    plain, fit = paper_fit().draws().sel(area="Hardin"), tilted_fit()
    weights = np.exp(SHIFT * (plain - plain.mean()) / plain.std())
    assert_same_means(
        fit.draws().sel(area="Hardin") - plain.mean(),
        (plain - plain.mean()) * weights / weights.mean(),
    )
    posterior = fit.idata.posterior
    assert_allclose(
        posterior["gap"], posterior["theta"].sel(area="Hardin") - posterior["theta"][..., 0]
    )
    assert posterior["doubled"].dims == ("chain", "draw", "area")
    assert not [name for name in posterior.data_vars if "whitened" in name or "__" in name]
    assert "gap" in fit.summary().index


def test_the_gibbs_check_sees_a_potential_that_moves_one_theta():
    check = sae.check_against_gibbs(tilted_fit())
    assert not check.ok
    assert not check.table.loc[("theta[Hardin]", "location"), "ok"]
    assert "theta[Hardin]" in check.verdict
    assert "compared with the unedited GDM" in check.verdict


def test_every_result_of_an_edited_fit_says_what_it_assumes():
    fit = tilted_fit()
    for call in (fit.estimates, fit.draws, fit.outliers, functools.partial(fit.loo, max_refits=0)):
        with pytest.warns(sae.ModelWarning) as said:
            call()
        assert re.search(r"(?s)stock\s+likelihood.*terms=", str(said[0].message))
    assert "publish" not in set(sae.publication_flags(fit.estimates()))


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_a_refit_that_does_not_converge_is_never_called_good():
    """Taking the normal likelihood back out leaves a refit with an improper posterior."""
    units = paper_data("corn")._survey.units
    with sae.dg_model(paper_data("corn"), parameterization="paper") as model:
        family = {
            "mu": units.x @ model["beta"] + model["v"][units.area],
            "sigma": model["sigma2_e"] ** 0.5,
        }
        t, normal = pm.StudentT.dist(3, **family), pm.Normal.dist(**family)
        pm.Potential("t", (pm.logp(t, units.y) - pm.logp(normal, units.y)).sum())
    fit = sae.fit(paper_data("corn"), model, draws=500, random_seed=1, progressbar=False)
    result = leave_out(fit._run, "unit", 2, None, False)
    assert len(result.unreliable)
    assert result.elpd[result.pareto_k <= result.good_k].min() > -20


@pytest.mark.slow
def test_the_gibbs_check_sees_a_wrong_exponent():
    with sae.gdm_model(paper_data("corn")) as model:
        pm.Potential("wrong", -pm.math.log(model["sigma2_1"] + model["sigma2_2"]))
    check = sae.check_against_gibbs(sae.fit(paper_data("corn"), model, random_seed=1))
    assert not check.ok
    assert not check.table.loc["sigma2_2", "ok"].all()


def test_an_edited_fit_is_saved_without_its_unit_values(tmp_path):
    tilted_fit().save(tmp_path / "fit.nc", microdata=False)
    loaded = sae.load(tmp_path / "fit.nc")
    assert {"gap", "doubled", "by_unit"} & set(loaded.idata.posterior.data_vars) == {
        "gap",
        "doubled",
    }
    assert "edited" in repr(loaded)


@pytest.mark.slow
def test_loo_refits_an_edited_model():
    with sae.dg_model(paper_data("corn")) as model:
        pm.Normal("unrelated")  # changes no density, so the reference still holds
    result = leave_out(
        sae.fit(paper_data("corn"), model, random_seed=1)._run, "unit", 25, None, False
    )
    assert result.pareto_k[32] == 0
    assert np.abs(result.elpd - reference("exact_loo", data="corn", model="dg")["elpd"]).max() < 0.3


@pytest.mark.slow
def test_plain_pm_sample_gives_the_same_posterior_with_edits():
    with tilted_model():
        idata = pm.sample(
            1000,
            chains=4,
            cores=1,
            target_accept=0.95,
            random_seed=1,
            progressbar=False,
            compute_convergence_checks=False,
        )
        pm.compute_log_likelihood(idata, progressbar=False)
        replicated = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    assert_same_means(idata.posterior["theta"], tilted_fit().draws())
    assert_same_means(idata.posterior["p_e"], tilted_fit().idata.posterior["p_e"])
    assert_same_means(idata.log_likelihood["y"], tilted_fit().idata.log_likelihood["y"])
    assert_same_means(
        replicated.posterior_predictive["y"],
        tilted_fit().posterior_predictive().posterior_predictive["y"],
    )
    assert "theta[Hardin]" in az.summary(idata, var_names=["theta"]).index


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_the_paper_form_samples_too():
    model = sae.cdm_model(paper_data("corn"), parameterization="paper")
    fit = sae.fit(paper_data("corn"), model, draws=1000, random_seed=1)
    assert_same_means(fit.draws(), paper_fit("corn", "cdm").draws())


def test_an_unedited_model_object_gives_the_same_draws_as_its_name():
    fit = sae.fit(paper_data("corn"), sae.gdm_model(paper_data("corn")), random_seed=1)
    assert fit.draws().equals(paper_fit().draws())


def test_models_that_cannot_be_served():
    data = paper_data("corn")
    with sae.dg_model(data) as discrete:
        pm.Bernoulli("coin", 0.5)
    cases = [
        (sae.gdm_model(paper_data("corn_reduced")), {}, "other data"),
        (pm.Model(), {}, "from sae.dg_model"),
        (discrete, {}, "discrete variable 'coin'"),
        (tilted_model(), {"sampler": "gibbs"}, "cannot follow edits"),
        (
            "gdm",
            {"sampler": "gibbs", "priors": {"p_e": pm.Beta.dist(2, 2)}},
            "cannot serve the prior on 'p_e'",
        ),
        (
            "dg",
            {"sampler": "exact", "priors": {"sigma2_v": pm.InverseGamma.dist(2, 2)}},
            "default priors",
        ),
    ]
    for model, options, message in cases:
        with pytest.raises(sae.DataError, match=message):
            sae.fit(data, model, **options)


@pytest.mark.slow
def test_gibbs_checks_conjugate_priors():
    priors = {"sigma2_v": pm.InverseGamma.dist(3, 60), "sigma2_e": pm.InverseGamma.dist(5, 900)}
    fit = sae.fit(
        paper_data("corn"), sae.dg_model(paper_data("corn"), priors=priors), random_seed=1
    )
    assert sae.check_against_gibbs(fit).ok
    assert fit.summary().loc["sigma2_v", "median"] < 60  # 130 under the flat prior
    assert "sigma2_v ~ InverseGamma(3" in repr(fit)


def test_a_response_that_pymc_has_listed_twice_is_no_edit():
    data = paper_data("corn")
    model = sae.dg_model(data)
    model.observed_RVs.append(model["y"])  # as PyMC 5's sample_posterior_predictive does
    spec, _ = resolve_model(model, data._survey)
    assert not spec.altered
    assert model.observed_RVs == [model["y"]]


def test_a_term_on_a_column_that_ends_like_a_free_coordinate_is_reported():
    people = population()
    renamed = (table.rename(columns={"a": "a_whitened"}) for table in people)
    data = Population(*renamed).prepared("y ~ a_whitened + b")
    model = sae.gdm_model(data, terms=[sae.terms.Smooth("a_whitened")])
    structure = model.sae_origin.spec.structure
    names = [variable.name for variable in model.unobserved_RVs]
    internal = [name for name in names if _is_internal(model, name, structure)]
    assert {"smooth_a_whitened", "sigma2_smooth_a_whitened"} <= set(names)
    assert internal == [variable.name for variable in model.free_RVs]
