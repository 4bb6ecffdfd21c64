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
from scipy import special, stats

import pymc_sae as sae
from pymc_sae._runtime.kernels.vectormath import vector_log, vector_log1p
from pymc_sae.sampling.nuts import precompiled as stock
from tests.features import EVERY_TERM, TERMS, fitted, population
from tests.support import assert_same_means, scalar_parameters

PYTHON = pytensor.Mode("py", None)  # no compiling, and no rewrites


def small(one_village=False):
    people = population(*TERMS, "village", m=7, n=9, unsampled=1)
    village = people.sample["area"] if one_village else people.sample["village"]
    people = people._replace(sample=people.sample.assign(psu=village))
    return people.prepared(cluster="psu", weights="w")


def scipy_density(model, at):
    """The hierarchy, written from the blocks' definitions."""
    origin, total = model.sae_origin, 0.0
    for sample in origin.spec.structure.on_sample(origin.data):
        part = sample.part
        for block in part:
            if block.learned:
                sd = np.sqrt(at[block.variance])
                total += stats.norm(0, sd).logpdf(at[block.name]).sum()
                if np.isfinite(block.scale):
                    total += stats.t(4, 0, block.scale).logpdf(sd) - np.log(sd)
            elif block.shared_dim == "coef" and np.isfinite(block.scale):
                x, beta = sample.mean.x[:, :3], at[block.name]
                standard = np.r_[x.mean(axis=0) @ beta / 5, (x.std(axis=0) * beta)[1:]]
                total += stats.norm(0, block.scale).logpdf(standard).sum()
            elif np.isfinite(block.scale):
                total += stats.norm(0, block.scale).logpdf(at[block.name]).sum()
        y, mean, log_sd, _ = sample.units(lambda name: np.asarray(at[name])[None])
        if not part.law.variances:
            total += (sample.power * stats.bernoulli(special.expit(mean)).logpmf(y)).sum()
            continue
        s1, s2, p = (at.get(name, at.get("sigma2_e")) for name in ("sigma2_1", "sigma2_2", "p_e"))
        first, second = (stats.norm(mean, np.exp(log_sd) * s**0.5).logpdf(y) for s in (s1, s2))
        mixed = np.logaddexp(np.log(p) + first, np.log1p(-p) + second) if "p_e" in at else first
        total += (sample.power * mixed).sum()
        total -= {"dg": 1, "cdm": 2, "gdm": 2}[part.law.name] * np.log(
            s2 + s1 * (part.law.name == "gdm")
        )
    return total


@pytest.mark.usefixtures("uncompiled")
@pytest.mark.parametrize(
    ("kind", "one_village"),
    [("gdm", False), ("dg", True), pytest.param("cdm", False, marks=pytest.mark.slow)],
)
def test_the_whitened_form_is_the_hierarchy(kind, one_village):
    model = getattr(sae, f"{kind}_model")(small(one_village), terms=EVERY_TERM, weighted=True)
    assert model["variance_prior"] in model.potentials
    names = model.sae_origin.spec.structure.variables
    assert {"beta", "v", "u", "sigma2_u", *scalar_parameters(kind)} < set(names)

    def function(outputs):
        inner = pytensor.function(model.value_vars, outputs, mode=PYTHON, on_unused_input="ignore")
        return lambda point: inner(*np.split(point, ends[:-1]))

    ends = np.cumsum([len(own) for own in model.initial_point().values()])
    named = function(model.replace_rvs_by_values([model[name] for name in (*names, "theta")]))
    fused = rewrite_graph(model.logp(), include=["canonicalize"])
    assert "UnitTerms" not in pytensor.dprint(fused, file="str")
    fast, plain = (
        function([own, pt.concatenate(pt.grad(own, model.value_vars))])
        for own in (fused, model.logp())
    )
    gaps, steps = [], 1e-5 * np.eye(ends[-1])
    for point in np.random.default_rng(0).normal(0, 0.7, (2, ends[-1])):
        at = dict(zip((*names, "theta"), named(point), strict=True))
        jacobian = [
            np.hstack(named(point + h)[:-1]) - np.hstack(named(point - h)[:-1]) for h in steps
        ]
        (idle,) = np.flatnonzero(~np.any(jacobian, axis=1))  # the logistic part's log SD
        jacobian, (logp, gradient) = np.delete(jacobian, idle, axis=0), plain(point)
        gaps.append(
            logp + point[idle] ** 2 / 2 - np.linalg.slogdet(jacobian)[1] - scipy_density(model, at)
        )
        # The fused loop and the effects' centres are in single precision.
        assert_allclose(fast(point)[0], logp, atol=1e-4)
        assert_allclose(fast(point)[1], gradient, atol=1e-4 * np.abs(gradient).max())
        slopes = [(fast(point + 100 * h)[0] - fast(point - 100 * h)[0]) / 2e-3 for h in steps]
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
    compiled = dict(stock._callbacks)
    data = people.prepared("log(y + 1) ~ b + C(trade)", cluster="village", weights="w")
    others = [TERMS["fitted_spread"], TERMS["area_spread"], TERMS["interactions"]]
    fitted(data, "gdm", "nuts", terms=others, weighted=True, draws=5, tune=5)
    assert stock._callbacks == compiled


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
