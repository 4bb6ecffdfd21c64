"""The whitened form of models with terms, against the paper form and against scipy."""

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytensor.graph import rewrite_graph

import pymc_sae as sae
from pymc_sae._runtime.kernels.vectormath import vector_log, vector_log1p
from pymc_sae.sampling.nuts import precompiled
from tests.features import EVERY_TERM, TERMS, fitted, population
from tests.models.hierarchy import PYTHON, FreePoint, scipy_density, small
from tests.support import assert_same_means, scalar_parameters


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("kind", "one_village"),
    [("auto", False), ("dg", True), pytest.param("cdm", False, marks=pytest.mark.slow)],
)
def test_the_whitened_form_is_the_hierarchy(kind, one_village):
    model = sae.pymc_model(small(one_village), kind, terms=EVERY_TERM, weighted=True)
    assert model["variance_prior"] in model.potentials
    free = FreePoint(model)
    assert {"beta", "v", "u", "sigma2_u", *scalar_parameters(kind)} < set(free.names)
    fused = rewrite_graph(model.logp(), include=["canonicalize"])
    assert "UnitTerms" not in pytensor.dprint(fused, file="str")
    fast, plain = free.with_gradient(fused), free.with_gradient(model.logp())
    gaps, steps = [], 1e-3 * np.eye(free.size)
    for point in np.random.default_rng(0).normal(0, 0.7, (2, free.size)):
        logp, gradient = plain(point)
        gaps.append(logp - free.log_volume(point) - scipy_density(model, free.named(point)))
        # The fused loop and the effects' centres are in single precision.
        assert_allclose(fast(point)[0], logp, atol=1e-4)
        assert_allclose(fast(point)[1], gradient, atol=1e-4 * np.abs(gradient).max())
        slopes = [(fast(point + h)[0] - fast(point - h)[0]) / 2e-3 for h in steps]
        assert_allclose(gradient, slopes, atol=0.01, rtol=1e-3)
    assert np.ptp(gaps) < 1e-2


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize("kind", ["dg", "gdm"])
def test_the_paper_form_is_the_hierarchy(kind):
    factory = getattr(sae, f"{kind}_model")
    model = factory(small(), parameterization="paper", terms=EVERY_TERM, weighted=True)
    names = (*model.sae_origin.spec.structure.variables, "theta")
    outputs = [
        pt.stack([own.sum() for own in model.logp(jacobian=False, sum=False)]).sum(),
        *model.replace_rvs_by_values([model[n] for n in names]),
    ]
    function = pytensor.function(model.value_vars, outputs, mode=PYTHON, on_unused_input="ignore")
    rng, start, gaps = np.random.default_rng(0), model.initial_point(), []
    for _ in range(3):
        logp, *values = function(*(x + rng.normal(0, 0.3, x.shape) for x in start.values()))
        at = dict(zip(names, values, strict=True))
        # That form samples each half-t SD, and not its square.
        sds = [
            at[n]
            for n in names
            if n.replace("sigma2", "sigma") in model.named_vars and "sigma2" in n
        ]
        gaps.append(logp - 0.5 * np.log(sds).sum() - scipy_density(model, at))
        terms = model.sae_origin.spec.structure.theta_terms(None)
        assert_allclose(at["theta"], sum(matrix @ at[name] for name, matrix in terms.items()))
    assert np.ptp(gaps) < 1e-6


@given(st.floats(0, 1))
def test_vector_log1p(x):
    assert vector_log1p(x) == pytest.approx(np.log1p(x), abs=3e-16, rel=0)


@given(st.floats(1e-300, 1e300))
def test_vector_log(x):
    assert vector_log(x) == pytest.approx(np.log(x), abs=5e-16, rel=5e-16)


@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_other_terms_and_formulas_reuse_the_compiled_code():
    people = population()
    fitted(people.prepared(), "gdm", "nuts", terms=[TERMS["smooth"]], draws=5, tune=5)
    compiled = dict(precompiled._callbacks)
    data = people.prepared("log(y + 1) ~ b + C(trade)", cluster="village", weights="w")
    others = [TERMS["fitted_spread"], TERMS["area_spread"], TERMS["interactions"]]
    fitted(data, "gdm", "nuts", terms=others, weighted=True, draws=5, tune=5)
    assert precompiled._callbacks == compiled


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:.*(BLAS|Potentials):UserWarning")
def test_a_model_with_terms_can_be_edited_and_sampled_by_pymc():
    data = population("smooth", "zeros").prepared()
    own = [TERMS["smooth"], TERMS["area_spread"], TERMS["zeros"]]
    with sae.dg_model(data, terms=own) as model:
        pm.Deterministic("gap", model["theta"][1] - model["theta"][0])
        idata = pm.sample(500, chains=2, cores=1, random_seed=1, progressbar=False)
        replicated = pm.sample_posterior_predictive(idata, random_seed=1, progressbar=False)
    edited, gibbs = fitted(data, model, "nuts"), fitted(data, "dg", terms=own)
    assert_same_means(edited.draws("mean"), gibbs.draws("mean"))
    assert_same_means(idata.posterior["theta"], gibbs.draws())
    above = gibbs.posterior_predictive().posterior_predictive["y"] > 0
    assert_same_means(replicated.posterior_predictive["y_nonzero"], above)
