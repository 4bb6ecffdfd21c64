import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pytensor.graph import rewrite_graph
from scipy import stats

import pymc_sae as sae
from pymc_sae.models.assembling import build_model
from pymc_sae.models.nested_error.likelihood import FusedMixture, plain_mixture_logp
from pymc_sae.models.nested_error.whitening import model_arrays
from pymc_sae.models.resolving import resolve_model
from pymc_sae.sampling.nuts.translation import fused_model
from pymc_sae.structure.families import FAMILIES
from tests.support import MODELS, paper_data, scalar_parameters, simulated

pytestmark = pytest.mark.usefixtures("uncompiled")

PYTHON = pytensor.Mode("py", None)  # no compiling, and no rewrites
PRIORS = {
    "default": {},
    "one variance": {"sigma2_2": (pm.InverseGamma, (3, 9), stats.invgamma(3, scale=9))},
    "all": {
        "beta": (pm.Normal, (0, 10), stats.norm(0, 10)),
        "sigma2_v": (pm.HalfNormal, (0.5,), stats.halfnorm(scale=0.5)),
        "sigma2_e": (pm.InverseGamma, (3, 2), stats.invgamma(3, scale=2)),
        "sigma2_1": (pm.InverseGamma, (3, 2), stats.invgamma(3, scale=2)),
        "sigma2_2": (pm.InverseGamma, (3, 9), stats.invgamma(3, scale=9)),
        "p_e": (pm.Beta, (4, 2), stats.beta(4, 2)),
    },
}


def scipy_density(kind, data, at, priors):
    units = data._survey.units
    e = units.y - units.x @ at["beta"] - at["v"][units.area]
    total = stats.norm(0, np.sqrt(at["sigma2_v"])).logpdf(at["v"]).sum()
    total += sum(family.logpdf(at[name]).sum() for name, family in priors.items())
    if kind == "dg":
        total += stats.norm(0, np.sqrt(at["sigma2_e"])).logpdf(e).sum()
        return total if "sigma2_e" in priors else total - np.log(at["sigma2_e"])
    s1, s2, p = at["sigma2_1"], at["sigma2_2"], at["p_e"]
    assert (s1 < s2) if kind == "cdm" else (p > 0.5)
    total += np.log(
        p * stats.norm(0, np.sqrt(s1)).pdf(e) + (1 - p) * stats.norm(0, np.sqrt(s2)).pdf(e)
    ).sum()
    if kind == "cdm" and "sigma2_2" in priors:
        total -= priors["sigma2_2"].logsf(s1)
    if "sigma2_1" in priors:
        return total
    if "sigma2_2" in priors:  # the default's conditional for sigma2_1
        return total + np.log(1 / s2 if kind == "cdm" else s2 / (s1 + s2) ** 2)
    return total - 2 * np.log(s2 if kind == "cdm" else s1 + s2)


@pytest.mark.parametrize("priors", PRIORS)
@pytest.mark.parametrize("kind", MODELS)
def test_both_forms_are_the_papers_density(kind, priors):
    data, rng = simulated(m=6, n=3, unsampled=1), np.random.default_rng(0)
    names = ["beta", "v", *scalar_parameters(kind)]
    chosen = {name: prior for name, prior in PRIORS[priors].items() if name in names}
    given_priors = {
        name: family.dist(*arguments) for name, (family, arguments, _) in chosen.items()
    }
    factory = getattr(sae, f"{kind}_model")
    paper, whitened = (
        factory(data, parameterization=form, priors=given_priors) for form in ("paper", "whitened")
    )
    assert {rv.name for rv in paper.free_RVs} == set(names)
    for model in (paper, whitened):
        assert model["variance_prior"] in model.potentials
        assert model.observed_RVs == [model["y"]]

    def function(model, outputs):
        return pytensor.function(model.value_vars, outputs, mode=PYTHON, on_unused_input="ignore")

    named = function(
        whitened, whitened.replace_rvs_by_values([whitened[name] for name in [*names, "theta"]])
    )
    fast_logp = function(whitened, rewrite_graph(whitened.logp(), include=["canonicalize"]))
    plain_logp = function(whitened, whitened.logp())
    paper.rvs_to_transforms.update(dict.fromkeys(paper.free_RVs))
    paper_logp = function(paper, paper.logp())

    def mapped(point):
        return np.hstack(named(*np.split(point, [2, 9]))[:-1])

    gaps = []
    for point in rng.normal(0, 1.5, (4, len(names) + 7)):
        parts = np.split(point, [2, 9])
        at = dict(zip([*names, "theta"], named(*parts), strict=True))
        assert_allclose(at["theta"], data._survey.areas.means @ at["beta"] + at["v"])
        jacobian = [
            (mapped(point + step) - mapped(point - step)) / 2e-6
            for step in 1e-6 * np.eye(len(point))
        ]
        expected = scipy_density(kind, data, at, {name: prior[2] for name, prior in chosen.items()})
        assert_allclose(fast_logp(*parts), plain_logp(*parts), rtol=1e-11)
        gaps.append(
            [
                paper_logp(*(at[rv.name] for rv in paper.free_RVs)) - expected,
                fast_logp(*parts) - np.linalg.slogdet(jacobian)[1] - expected,
            ]
        )
    assert np.ptp(gaps, axis=0).max() < 1e-5


@pytest.fixture(scope="module")
def both_gradients():
    inputs = [pt.dvector(), pt.lvector(), pt.dtensor3(), pt.dvector(), pt.dvector(), pt.dvector()]
    totals = FusedMixture()(*inputs)[0], plain_mixture_logp(*inputs).sum()
    gradients = [[total, *pt.grad(total, inputs[3:])] for total in totals]
    outputs = [[*own, pt.grad(own[1].sum(), inputs[5])] for own in gradients]
    return [pytensor.function(inputs, own, mode=PYTHON) for own in outputs]


@pytest.mark.parametrize("shuffled", [0, 0.3, 1])
@given(
    st.integers(0, 999),
    st.sampled_from([2, 15, 17, 51, 64, 300]),
    st.sampled_from([1, 1000]),
    st.floats(-25, 25),
    st.floats(0, 12),
)
def test_the_fused_loop_equals_the_plain_graph(
    both_gradients, shuffled, seed, n, far, logit, log_ratio
):
    rng, arrays = (
        np.random.default_rng(seed),
        model_arrays(simulated(m=20, n=n)._survey, FAMILIES["gdm"]),
    )
    area, rows = arrays.area.copy(), int(shuffled * len(arrays.area))
    rng.shuffle(area[:rows])
    errors = np.array([1, np.exp(log_ratio), logit])
    y = arrays.y + far * np.sqrt(errors[1]) * (rng.random(20 * n) < 0.1)
    design = rng.normal(size=(len(arrays.design), 1 + seed % 7, arrays.design.shape[2]))
    arguments = (
        y,
        area,
        design,
        rng.normal(size=design.shape[1]),
        rng.normal(size=20),
        errors,
    )
    for fused, plain in zip(*(function(*arguments) for function in both_gradients), strict=True):
        assert_allclose(fused, plain, rtol=1e-8, atol=1e-8 * np.abs(plain).max() + 1e-9)


@pytest.mark.parametrize("kind", ["dg", "gdm"])
def test_an_edited_model_keeps_the_fast_likelihood(kind):
    with getattr(sae, f"{kind}_model")(paper_data("corn")) as model:
        pm.Potential("extra", -(model["theta"][0] ** 2))
    text = pytensor.dprint(rewrite_graph(model.logp(), include=["canonicalize"]), file="str")
    assert "Terms" not in text
    assert ("FusedMixture" in text) == (kind == "gdm")


def test_dgs_sums_are_not_used_for_another_response():
    model = sae.dg_model(paper_data("corn"))
    terms = pm.logp(model["y"], np.zeros(37), warn_rvs=False)
    (total,) = model.replace_rvs_by_values([terms.sum()])
    point = dict(zip(model.value_vars, [np.zeros(3), np.zeros(12), np.zeros(2)], strict=True))
    assert_allclose(
        rewrite_graph(total, include=["canonicalize"]).eval(point, mode=PYTHON),
        total.eval(point, mode=PYTHON),
    )


@pytest.mark.parametrize(
    ("priors", "message"),
    [
        (lambda: {"sigma2_e": pm.HalfNormal.dist()}, "no parameter 'sigma2_e'"),
        (lambda: {"sigma2_v": 3.0}, r"\.dist\(\)"),
        (lambda: {"sigma2_v": pm.HalfFlat.dist()}, "proper"),
        (lambda: {"beta": pm.Normal.dist(np.zeros(2))}, "one value or 3"),
        (lambda: [1], "dict"),
    ],
)
def test_bad_priors(priors, message):
    with pytest.raises(sae.DataError, match=message):
        sae.gdm_model(paper_data("corn"), priors=priors())


@pytest.mark.parametrize("kind", MODELS)
def test_the_fused_effects_give_the_factorys_density_and_gradient(kind):
    data, rng = simulated(m=6, n=3, unsampled=1), np.random.default_rng(0)
    spec, survey = resolve_model(kind, data._survey, {"beta": pm.Normal.dist(0.3, 2)})
    (plain, arrays), fused = build_model(survey, spec), fused_model(survey, spec)[0]
    # The two then have the same design, and the same residuals at the preliminary fit.
    design, y = arrays.design.get_value(), arrays.y.get_value()
    rounding = design.astype(np.float32) - design
    arrays.design.set_value(design + rounding)
    arrays.y.set_value(y + (arrays.coef_maps.get_value()[0] @ rounding).ravel()[: len(y)])
    point = {name: rng.normal(size=own.shape) for name, own in plain.initial_point().items()}
    results = []
    for model in (plain, fused):
        logp, reported = model.logp(), model.replace_rvs_by_values([model["beta"], model["v"]])
        outputs = [logp, *pt.grad(logp, model.value_vars), *reported]
        results.append(np.hstack(pytensor.function(model.value_vars, outputs, PYTHON)(**point)))
    assert_allclose(*results, rtol=1e-10)
