from dataclasses import replace

import numpy as np
import pytest
from arviz_stats.base import array_stats
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import signal, stats

import pymc_sae as sae
from pymc_sae.sampling.convergence import diagnose
from pymc_sae.sampling.mixing import mixing_measures
from tests.support import MODELS, country_fit, paper_data, paper_fit, quick


@given(
    st.integers(0, 999),
    st.floats(-0.8, 0.99),
    st.integers(2, 5),
    st.integers(200, 900),
    st.sampled_from([0, 1]),
    st.sampled_from([1, 9]),
)
def test_mixing_measures_equal_arviz(seed, memory, chains, half, offset, digits):
    draws = signal.lfilter(
        [1], [1, -memory], np.random.default_rng(seed).standard_t(3, (chains, 2 * half))
    ).round(digits)
    draws[0] += offset
    expected = (
        array_stats.rhat(draws),
        array_stats.ess(draws, method="bulk"),
        array_stats.ess(draws, method="tail", prob=(0.05, 0.95)),
    )
    assert_allclose(mixing_measures(draws[None])[0], expected, rtol=1e-3)


def with_draws(fit, **changes):
    return replace(fit._run, draws=replace(fit._run.draws, **changes))


@pytest.mark.parametrize(
    ("stat", "message"),
    [("diverging", "divergences"), ("reached_max_treedepth", "maximum tree depth")],
)
def test_sampler_statistics_are_checked(stat, message):
    stats = paper_fit()._run.draws.stats
    diagnostics = diagnose(with_draws(paper_fit(), stats={**stats, stat: ~stats[stat]}))
    assert not diagnostics.ok
    assert message in diagnostics.verdict


@pytest.mark.parametrize(
    ("name", "factor", "message"),
    [
        ("sigma2_2", 1e-30, "collapsed"),
        ("sigma2_2", np.nan, "collapsed"),
        ("sigma2_v", np.nan, "cannot be judged"),
    ],
)
def test_degenerate_draws_are_not_ok(name, factor, message):
    variables = paper_fit()._run.draws.variables
    run = with_draws(paper_fit(), variables={**variables, name: factor * variables[name]})
    (problem,) = diagnose(run).problems
    assert message in problem


def test_a_collapsed_fit_predicts_nothing():
    variables = country_fit()._run.draws.variables
    run = with_draws(country_fit(), variables={name: np.nan * x for name, x in variables.items()})
    with pytest.raises(sae.DataError, match="draws are not finite"):
        sae.Fit(run).estimates(sae.indicators.poverty_rate(9000))


@pytest.mark.parametrize("model", MODELS)
def test_nuts_agrees_with_gibbs(model):
    check = sae.check_against_gibbs(paper_fit("corn", model))
    assert check.ok
    assert "agree" in repr(check)
    assert set(check.table.loc["theta[Hardin]"].index) == {"location", "spread", "lower", "upper"}
    assert (("unit[32]", "p_wide") in check.table.index) == (model != "dg")


def test_one_stuck_chain_is_not_ok():
    variables = {name: x.copy() for name, x in paper_fit()._run.draws.variables.items()}
    for values in variables.values():
        values[2] = values[2, 0]
    check = sae.check_against_gibbs(sae.Fit(with_draws(paper_fit(), variables=variables)))
    assert not check.ok
    assert "Cannot tell: the fit" in check.verdict


def test_a_spread_that_is_too_small_is_seen():
    variables = dict(paper_fit()._run.draws.variables)
    theta = paper_fit()._run.draws.variable("theta")
    centre = theta.mean(axis=(0, 1))
    variables["theta"] = centre + 0.85 * (theta - centre)
    check = sae.check_against_gibbs(sae.Fit(with_draws(paper_fit(), variables=variables)))
    assert not check.table.xs("spread", level="statistic")["ok"].iloc[:12].any()
    assert "disagree" in check.plot().axes[0].get_title("left")


def test_a_short_run_on_either_side_cannot_tell():
    assert "Cannot tell: the Gibbs run" in sae.check_against_gibbs(paper_fit(), draws=20).verdict
    with pytest.warns(sae.ConvergenceWarning):
        short = quick(paper_data("corn"), draws=3)
    assert not sae.check_against_gibbs(short).ok


@pytest.mark.slow
def test_false_alarms_are_rare():
    alarms = 0
    for seed in range(100):
        data, model = (
            paper_data(("corn", "aagis")[seed % 2]),
            ("gdm", "gdm", "cdm", "dg", "gdm")[seed % 5],
        )
        alarms += not sae.check_against_gibbs(sae.fit(data, model, random_seed=seed)).ok
    print(f"{alarms} false alarms in 100")
    assert stats.binomtest(alarms, 100, 0.005, alternative="greater").pvalue > 0.01  # at most 3
