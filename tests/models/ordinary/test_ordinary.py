"""The ordinary graph against scipy, and the compiled engines against the ordinary graph."""

import numpy as np
import pymc as pm
import pytest
from pytensor.graph import ancestors, rewrite_graph
from scipy import optimize

import pymc_sae as sae
from pymc_sae.models.engines import Engine, engine_of
from tests.features import EVERY_TERM, TERMS, population
from tests.models.hierarchy import FreePoint, scipy_density, small
from tests.support import paper_data

pytestmark = pytest.mark.usefixtures("uncompiled")


def rounded_survey():
    """Responses with ties, so that the automatic model has a rounding variance that matters."""
    people = population("village", m=5, n=8, unsampled=1)
    sample = people.sample.assign(y=people.sample["y"].round())
    return people._replace(sample=sample).prepared("y ~ a", cluster="village")


CASES = {
    "dg": lambda: (paper_data("corn"), "dg", {}),
    "cdm": lambda: (paper_data("corn"), "cdm", {}),
    "gdm": lambda: (paper_data("corn"), "gdm", {}),
    "auto": lambda: (rounded_survey(), "auto", {}),
    "weights and zeros": lambda: (small(), "gdm", {"terms": [TERMS["zeros"]], "weighted": True}),
    "t": lambda: (paper_data("corn"), "t", {}),
    "t with every term": lambda: (small(), "t", {"terms": EVERY_TERM, "weighted": True}),
}


def model_of(case, parameterization):
    data, name, options = CASES[case]()
    return sae.pymc_model(data, name, parameterization=parameterization, **options)


@pytest.mark.parametrize("case", CASES)
def test_the_ordinary_graph_is_the_hierarchy(case):
    model = model_of(case, "ordinary")
    operations = {type(value.owner.op) for value in ancestors([model.logp()]) if value.owner}
    assert not [op for op in operations if op.__module__.startswith("pymc_sae")]
    free = FreePoint(model)
    logp = free.logp()
    gaps = [
        logp(point) - free.log_volume(point) - scipy_density(model, free.named(point))
        for point in np.random.default_rng(0).normal(0, 0.7, (3, free.size))
    ]
    assert np.ptp(gaps) < 1e-4


@pytest.mark.parametrize(
    ("case", "engine"),
    [
        ("dg", Engine.NESTED_ERROR),
        ("gdm", Engine.NESTED_ERROR),
        ("auto", Engine.BLOCKWISE),
        ("weights and zeros", Engine.BLOCKWISE),
    ],
)
def test_a_compiled_engine_has_the_ordinary_graphs_density(case, engine):
    compiled, ordinary = (FreePoint(model_of(case, form)) for form in ("whitened", "ordinary"))
    assert engine_of(compiled.model.sae_origin.spec) is engine
    by_kernels = compiled.function(rewrite_graph(compiled.model.logp(), include=["canonicalize"]))
    by_pymc = ordinary.logp()
    gaps = []
    for point in np.random.default_rng(0).normal(0, 0.4, (2, compiled.size)):
        wanted = compiled.vector(point)
        size = np.linalg.norm(compiled.jacobian(point), axis=0)
        solution = optimize.root(
            lambda x, wanted=wanted, size=size: (ordinary.vector(x) - wanted) / size,
            np.zeros(ordinary.size),
            method="lm",
        )
        assert np.abs(solution.fun).max() < 1e-6
        of_ordinary = by_pymc(solution.x) - ordinary.log_volume(solution.x)
        gaps.append(by_kernels(point) - compiled.log_volume(point) - of_ordinary)
    assert np.ptp(gaps) < 1e-2  # the kernels work partly in single precision


def test_a_users_prior_replaces_the_familys():
    priors = {"nu": pm.Exponential.dist(0.5), "sigma2_e": pm.InverseGamma.dist(3, 200)}
    default, changed = (
        FreePoint(sae.pymc_model(paper_data("corn"), "t", priors=given)) for given in (None, priors)
    )
    by_default, by_changed = (free.logp() for free in (default, changed))
    gaps = []
    for point in np.random.default_rng(0).normal(0, 0.7, (3, default.size)):
        nu, variance = (default.named(point)[name] for name in ("nu", "sigma2_e"))
        before = np.log(nu - 2) - 0.1 * nu - np.log(variance)
        after = -0.5 * nu - 4 * np.log(variance) - 200 / variance
        gaps.append(by_changed(point) - by_default(point) - (after - before))
    assert np.ptp(gaps) < 1e-5


def test_pymc_knows_the_graphs_data():
    """Or its posterior predictive would take them for new data, and redraw the effects."""
    model = model_of("t", "ordinary")
    roots = (value for value in ancestors([model.logp()]) if value.owner is None)
    held = {value for value in roots if str(value.name).startswith("sae_")}
    assert held
    assert held <= set(model.data_vars)


def test_what_has_no_paper_form_says_so():
    for name in ("t", "auto"):
        with pytest.raises(sae.DataError, match='paper.s form.*"ordinary"'):
            sae.pymc_model(paper_data("corn"), name, parameterization="paper")
    with pytest.raises(sae.DataError, match="name must be one of.*Did you mean 'gdm'"):
        sae.pymc_model(paper_data("corn"), "gdmm")
