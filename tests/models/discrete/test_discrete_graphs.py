"""The PyMC graphs of the discrete models, against the hierarchy."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pytensor.graph import rewrite_graph

from pymc_sae.models.engines import Engine, engine_of
from tests.models.discrete.hierarchy import CASES, Hierarchy
from tests.models.hierarchy import FreePoint

pytestmark = [
    pytest.mark.usefixtures("uncompiled"),
    pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning"),
]


@pytest.mark.parametrize(
    "case",
    [pytest.param(case, marks=pytest.mark.slow) if "automatic" in case else case for case in CASES],
)
def test_the_ordinary_graph_is_the_hierarchy(case):
    hierarchy = Hierarchy(case)
    free = FreePoint(hierarchy.pymc_model("ordinary"))
    logp = free.logp()
    gaps = [
        logp(point) - free.log_volume(point) - hierarchy.log_density(free.named(point))
        for point in np.random.default_rng(0).normal(0, 0.7, (3, free.size))
    ]
    assert np.ptp(gaps) < 1e-4


def test_the_logistic_kernel_is_the_hierarchy():
    hierarchy = Hierarchy("logistic with all")
    model = hierarchy.pymc_model()
    assert engine_of(model.sae_origin.spec) is Engine.BLOCKWISE
    free = FreePoint(model)
    by_kernel = free.with_gradient(rewrite_graph(model.logp(), include=["canonicalize"]))
    start, other = np.random.default_rng(0).normal(0, 0.7, (2, free.size))
    along = np.eye(free.size)[0]  # the intercept
    here, there = (hierarchy.predictor(0, free.named(x)).mean() for x in (start, start + along))
    extremes = [start + along * (log_odds - here) / (there - here) for log_odds in (-40, 40)]

    gaps, steps = [], 0.01 * np.eye(free.size)
    for point in (start, other, *extremes):
        logp, gradient = by_kernel(point)
        gaps.append(logp - free.log_volume(point) - hierarchy.log_density(free.named(point)))
        slopes = [(by_kernel(point + h)[0] - by_kernel(point - h)[0]) / 0.02 for h in steps]
        assert_allclose(gradient, slopes, atol=1e-3 * np.abs(gradient).max())
    assert np.ptp(gaps) < 1e-2  # the kernel works partly in single precision
