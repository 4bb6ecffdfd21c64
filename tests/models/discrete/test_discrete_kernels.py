"""The kernels of counts and of categories, against the hierarchy and finite differences."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import stats

from pymc_sae.models.discrete.densities import categories_density, count_density
from pymc_sae.models.engines import Engine, engine_of
from pymc_sae.structure.layout import lay_out
from tests.models.discrete.hierarchy import CASES, Hierarchy, log_chances_of_counts, tables

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")

# The predictors are partly in single precision, so smaller steps would difference its rounding.
STEP = 1e-3


class Kernel:
    """A case's compiled density, as functions of its free numbers."""

    def __init__(self, hierarchy):
        assert engine_of(hierarchy.spec) is Engine.DISCRETE
        structure, survey = hierarchy.structure, hierarchy.survey
        if structure.categories:
            self.density = categories_density(structure, survey)
            self.reference = hierarchy.of_categories
        else:
            self.density = count_density(lay_out(structure.on_sample(survey)[0], survey))
            self.reference = hierarchy.of_count_part
        self.size = self.density.n_free

    def with_gradient(self, point):
        gradient = np.full(self.size, np.nan)
        return self.density.logp(point, self.density.arrays, gradient), gradient

    def named(self, point):
        reported = np.full(self.density.n_reported, np.nan)
        self.density.write_values(point, self.density.arrays, reported)
        return self.density.named(reported)

    def differences(self, function, point, step=STEP):
        steps = step * np.eye(self.size)
        return np.array([function(point + h) - function(point - h) for h in steps]) / (2 * step)

    def expected(self, point):
        """The hierarchy's log density of the free numbers. Each part has one idle normal."""
        jacobian = self.differences(lambda x: np.hstack(list(self.named(x).values())), point)
        is_idle = ~jacobian.any(axis=1)
        log_volume = np.linalg.slogdet(jacobian[~is_idle])[1]
        return self.reference(self.named(point)) + log_volume - (point[is_idle] ** 2).sum() / 2

    def assert_right_between(self, start, end, step=STEP):
        """The rise of the log density from one point to another, and the gradient at the second."""
        logp, gradient = self.with_gradient(end)
        rise = logp - self.with_gradient(start)[0]
        assert_allclose(rise, self.expected(end) - self.expected(start), atol=1e-3, rtol=1e-6)
        slopes = self.differences(lambda x: self.with_gradient(x)[0], end, step)
        assert_allclose(gradient, slopes, atol=1e-3 * np.abs(gradient).max())


@pytest.mark.parametrize("case", [case for case in CASES if "logistic" not in case])
def test_the_kernel_is_the_hierarchy(case):
    hierarchy = Hierarchy(case)
    kernel = Kernel(hierarchy)
    start, *others = np.random.default_rng(0).normal(0, 0.7, (3, kernel.size))
    hurdle = hierarchy.structure.hurdle
    of_hurdle = {*(block.name for block in hurdle), *hurdle.scalars} if hurdle else set()
    assert set(kernel.named(start)) == set(hierarchy.structure.variables) - of_hurdle
    for point in others:
        kernel.assert_right_between(start, point)


@pytest.mark.parametrize("log_mean", [-40, 40])
@pytest.mark.parametrize("case", ["count", "categories"])
def test_an_extreme_linear_predictor(case, log_mean):
    hierarchy = Hierarchy(case)
    kernel = Kernel(hierarchy)
    start = np.random.default_rng(0).normal(0, 0.7, kernel.size)
    along = np.eye(kernel.size)[0]  # the first part's intercept
    here, there = (hierarchy.predictor(0, kernel.named(x)).mean() for x in (start, start + along))
    far = start + along * (log_mean - here) / (there - here)
    assert hierarchy.predictor(0, kernel.named(far)).mean() == pytest.approx(log_mean, abs=0.01)
    kernel.assert_right_between(start, far, step=0.01)


@pytest.mark.parametrize("largest", [66, 10**6])
@pytest.mark.parametrize("below_centre", [0, 4, 8, 20])
def test_a_huge_count_and_a_dispersion_near_zero(largest, below_centre):
    visits = tables()[0]["visits"]
    kernel = Kernel(Hierarchy("count", visits.mask(visits == 66, largest)))
    start, end = np.random.default_rng(0).normal(0, 0.7, (2, kernel.size))
    if below_centre:
        end[-1] = -kernel.density.arrays.dispersion_map[0] - below_centre
        assert kernel.named(end)["dispersion"] < np.exp(-2 * below_centre)
    kernel.assert_right_between(start, end)


def test_the_hierarchys_counts_are_scipys():
    y, means = np.array([0, 1, 7, 300]), np.array([2.0, 0.1, 5.0, 250.0])
    negative_binomial = stats.nbinom(1 / 0.4, 1 / (1 + 0.4 * means))
    assert_allclose(log_chances_of_counts(y, np.log(means), 0.4), negative_binomial.logpmf(y))
    assert_allclose(log_chances_of_counts(y, np.log(means), 1e-18), stats.poisson.logpmf(y, means))


@pytest.mark.parametrize("giant", [100, 5000])
@pytest.mark.parametrize("case", ["count", "automatic count"])
def test_a_few_giant_counts_leave_the_coordinates_centred(case, giant):
    visits = tables()[0]["visits"]
    kernel = Kernel(Hierarchy(case, visits.mask(visits >= 64, giant)))
    _, gradient = kernel.with_gradient(np.zeros(kernel.size))
    # For a standard normal, this is how many SDs the mode is from the start.
    assert np.abs(gradient).max() < 3
