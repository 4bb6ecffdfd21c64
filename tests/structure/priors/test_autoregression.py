"""Autoregressions on graphs and in time, against their covariances written out."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

from pymc_sae._runtime.kernels.sparse_cholesky import SparseCholesky
from pymc_sae.structure.priors import Autoregression
from tests.graphs import bym2_covariance, lattice_pairs, random_pairs


def covariance_of(prior):
    return prior.root() @ prior.root().T


@pytest.mark.parametrize("seed", range(12))
def test_each_part_of_a_graph_is_centred_and_scaled_and_an_island_is_independent(seed):
    rng = np.random.default_rng(seed)
    size = int(rng.integers(2, 40))
    pairs = random_pairs(rng, size, int(rng.integers(0, 2 * size)))
    prior = Autoregression.on_graph(1.0, size, pairs)
    expected = bym2_covariance(size, pairs)
    assert_allclose(covariance_of(prior), expected, atol=1e-9)
    assert prior.count_normals(size) == np.linalg.matrix_rank(expected, tol=1e-8)
    assert_allclose(prior.sparse_precision().sums @ prior.root(), 0, atol=1e-9)


@pytest.mark.parametrize("seed", range(12))
def test_a_walk_has_steps_whose_variance_is_their_length_and_ignores_forecasts(seed):
    rng = np.random.default_rng(seed)
    times = np.sort(rng.choice(14, int(rng.integers(3, 9)), replace=False)).astype(float)
    kept = np.sort(rng.choice(len(times), int(rng.integers(2, len(times))), replace=False))
    covariance = covariance_of(Autoregression.walks(1.0, times, times[kept], 2))
    one = covariance[: len(times), : len(times)]
    assert_allclose(covariance, np.kron(np.eye(2), one), atol=1e-5)

    steps = np.diff(np.diff(one, axis=0), axis=1)
    assert_allclose(steps, np.diag(np.diff(times)) * steps[0, 0] / np.diff(times)[0], atol=1e-5)
    assert np.log(np.diag(one)[kept]).mean() == pytest.approx(0, abs=1e-5)
    alone = covariance_of(Autoregression.walks(1.0, times[kept], times[kept], 1))
    assert_allclose(one[np.ix_(kept, kept)], alone, atol=1e-5)


@pytest.mark.parametrize("seed", range(5))
def test_the_sparse_factor_gives_the_inverse(seed):
    rng = np.random.default_rng(seed)
    root = sparse.random_array((80, 60), density=0.04, rng=rng)
    matrix = root.T @ root + sparse.diags_array(rng.uniform(0.01, 1, 60))
    factor = SparseCholesky.of(matrix)
    assert_allclose(factor.inverse_diagonal(), np.diag(np.linalg.inv(matrix.toarray())))
    lower = (factor.lower.toarray() + np.eye(60))[factor.position]
    assert_allclose(lower * factor.pivots @ lower.T, matrix.toarray(), atol=1e-12)


def test_the_smoothest_patterns_of_a_large_graph_are_those_of_its_root():
    pairs = np.vstack([lattice_pairs(13, 29), 377 + lattice_pairs(3, 7)])  # and two islands
    prior = Autoregression.on_graph(1.0, 400, pairs)
    found, expected = prior.smoothest_patterns(10), prior.root()[:, :10]
    assert_allclose(found @ found.T, expected @ expected.T, atol=1e-8)
