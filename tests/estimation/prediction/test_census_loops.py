"""The census kernel against the plain loop, which draws the same random numbers."""

import functools

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal
from scipy import stats

import pymc_sae as sae
from pymc_sae import indicators
from pymc_sae.estimation.prediction.census import choosing
from pymc_sae.estimation.prediction.census.hashing import HashedNoise, draw_keys, unit_keys
from tests.features import TERMS, fitted, population

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")

TARGETS = [
    "mean",
    "total",
    "gini",
    "theil",
    indicators.poverty_rate(29.7),
    indicators.poverty_gap(29.7),
    indicators.poverty_severity(indicators.of_median(0.99)),
    indicators.atkinson(0.5),
]


def changed(people, change):
    return people._replace(sample=people.sample.assign(y=change(people.sample["y"])))


@functools.cache
def fit_of(case):
    people = population("village", "zeros", "spread", m=8, n=14, unsampled=1)
    positive = population("spread", m=8, n=30, size=90, unsampled=1)
    no_villages = people.census.drop(columns="village")
    data, model, terms = {
        "log": (positive.prepared("log(y) ~ a + b", census_weights="variance"), "gdm", None),
        "shifted log": (positive.prepared("log(y + 5) ~ a + b"), "dg", None),
        "log hurdle": (people.prepared("log(y + 5) ~ a + b"), "dg", [TERMS["zeros"]]),
        "known spread": (positive.prepared("sqrt(y) ~ a + b"), "dg", [TERMS["known_spread"]]),
        "hurdle": (people.prepared(cluster="village"), "cdm", [TERMS["zeros"], TERMS["spread"]]),
        "no villages": (people.prepared(cluster="village", census=no_villages), "dg", None),
        "heaps": (changed(positive, np.round).prepared(weights="w"), "auto", None),
        "binary": (
            changed(people, lambda y: 1 + (y > 0)).prepared(cluster="village"),
            "auto",
            None,
        ),
    }[case]
    return fitted(data, model, terms=terms, draws=30, tune=30, chains=2)


def without_kernels(monkeypatch, fit):
    for name in ("has_kernels", "has_discrete_kernels"):
        monkeypatch.setattr(choosing, name, lambda structure: False)
    for name in ("CompiledLoop", "DiscreteLoop"):
        monkeypatch.setattr(choosing, name, None)
    return sae.Fit(fit._run)


@pytest.mark.parametrize("errors", ["model", "sample"])
@pytest.mark.parametrize(
    "case", ["log", "known spread", "hurdle", "no villages", "heaps", "binary"]
)
def test_the_kernel_gives_the_plain_loops_draws(case, errors, monkeypatch):
    fit = fit_of(case)
    by_kernel = fit.estimates(TARGETS, errors=errors)
    plain = without_kernels(monkeypatch, fit).estimates(TARGETS, errors=errors)
    assert by_kernel["estimate"].notna().mean() > 0.7
    # The kernel interpolates normal quantiles to 1e-5, which now and then moves a unit past a line.
    for name, table in plain.groupby("target"):
        slack = 1e-3 if "rate" in name else 1e-4 * table["sd"].max()
        for column in ("estimate", "sd"):
            assert_allclose(by_kernel.loc[name, column], table[column], rtol=1e-5, atol=slack)


@pytest.mark.parametrize("case", ["log", "shifted log", "log hurdle", "heaps"])
@pytest.mark.parametrize("errors", ["model", "sample"])
def test_rates_alone_are_the_rates_among_other_targets(case, errors):
    """Alone, the rates of a log response are counted in logs."""
    fit = fit_of(case)
    rates = [indicators.poverty_rate(line) for line in (0.5, 29.7)]
    alone = fit.estimates(rates, errors=errors)
    among_others = sae.Fit(fit._run).estimates([*rates, "mean"], errors=errors)
    assert alone["estimate"].max() > 0.1
    assert_allclose(alone["estimate"], among_others.loc[alone.index, "estimate"], rtol=1e-12)


def test_the_plain_loop_does_not_depend_on_the_chunks(monkeypatch):
    fit = fit_of("hurdle")
    whole = without_kernels(monkeypatch, fit).estimates(TARGETS)
    in_chunks = without_kernels(monkeypatch, fit).estimates(TARGETS, chunk_size=37)
    assert_frame_equal(in_chunks, whole, check_exact=True)


def test_hashed_numbers_are_independent_and_have_their_distributions():
    noise = HashedNoise(draw_keys(1, 2, np.arange(100)), unit_keys(np.arange(500)))
    normal, second = noise.normal_and_uniform()
    integers, fourth = noise.integer_and_uniform(4096)
    uniforms = [stats.norm.cdf(normal), second, (integers + 0.5) / 4096, fourth, noise.uniform()]
    for values in uniforms:
        assert stats.kstest(values.ravel(), "uniform").pvalue > 1e-4
    neighbours = [np.roll(uniforms[-1], 1, axis) for axis in (0, 1)]
    correlations = np.corrcoef([values.ravel() for values in uniforms + neighbours])
    assert np.abs(np.triu(correlations, 1)).max() < 4.5 / np.sqrt(normal.size)
