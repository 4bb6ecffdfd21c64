"""The quick quantiles of counts, against SciPy's distributions."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

from pymc_sae.structure.families.count_quantiles import (
    binomial_quantiles,
    negative_binomial_quantiles,
)

LEVELS = (np.arange(20_000) + 0.5) / 20_000


def assert_follows(counts, distribution):
    values, frequencies = np.unique(counts, return_counts=True)
    cumulative = frequencies.cumsum() / len(counts)
    assert np.abs(cumulative - distribution.cdf(values)).max() < 0.0005 + 1 / len(counts)


@given(st.floats(0, 9), st.floats(-9, 9))
def test_binomial_counts_of_any_size(log_trials, log_odds):
    trials, chance = np.round(10**log_trials), 1 / (1 + np.exp(-log_odds))
    assert_follows(binomial_quantiles(LEVELS, trials, chance), stats.binom(int(trials), chance))


@pytest.mark.parametrize(("trials", "chance"), [(63, 0.5), (64, 0.5), (1e9, 1.61e-8), (200, 0.91)])
def test_binomial_counts_where_the_method_changes(trials, chance):
    assert_follows(binomial_quantiles(LEVELS, trials, chance), stats.binom(int(trials), chance))


def test_sure_outcomes():
    levels = np.array([0, 0.5, 1 - 2**-53])
    assert_array_equal(binomial_quantiles(levels, 1e6, 0), 0)
    assert_array_equal(binomial_quantiles(levels, 1e6, 1), 1e6)
    assert_array_equal(binomial_quantiles(levels, 0, 0.3), 0)
    assert_array_equal(negative_binomial_quantiles(levels, 0.0, 2.0), 0)
    assert np.isfinite(negative_binomial_quantiles(levels, 3.0, 2.0)).all()


@pytest.mark.parametrize("mean", [0.01, 1, 15.9, 16.1, 150, 999, 1001, 1e7])
@pytest.mark.parametrize("dispersion", [1e-8, 0.004, 0.02, 0.03, 0.5])
def test_negative_binomial_counts(mean, dispersion):
    counts = negative_binomial_quantiles(LEVELS, mean, dispersion)
    assert_follows(counts, stats.nbinom(1 / dispersion, 1 / (1 + mean * dispersion)))


@pytest.mark.parametrize("mean", [0.5, 50, 2000])
def test_very_dispersed_counts_keep_their_mean(mean):
    assert_allclose(negative_binomial_quantiles(LEVELS, mean, 4.0).mean(), mean, rtol=0.002)
