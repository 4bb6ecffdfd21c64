import re

import numpy as np
import pytest

import pymc_sae as sae
from tests.support import (
    COVARIATES_ASIDE,
    from_tables,
    mcse,
    paper_fit,
    quick,
    simulated,
    simulated_tables,
)

FAULTS = {
    "skewness": (lambda t, rng: t["y"] + 3 * rng.exponential(size=len(t)), "skewed to the right"),
    "spread": (
        lambda t, rng: 3 * t["x"] + rng.normal(0, np.exp(t["x"] / 2)),
        "spread grows.*Try logs",
    ),
    "trend": (lambda t, rng: t["y"] + 0.5 * t["x"] ** 2, "curve against 'x'"),
    "area_effects": (lambda t, rng: t["y"] + 10 * (t["area"] == 7), "outlying in 7"),
}


@pytest.mark.parametrize("model", ["dg", "gdm"])
@pytest.mark.parametrize("fault", FAULTS)
def test_each_fault_is_flagged(fault, model):
    (sample, means), (response, words) = simulated_tables(m=40, n=8, share=0), FAULTS[fault]
    check = sae.check_model(
        quick(
            from_tables(sample.assign(y=response(sample, np.random.default_rng(1))), means), model
        )
    )
    assert not check.ok
    assert not check.table.loc[fault, "ok"]
    assert re.search(words, check.verdict)


def test_outliers_contradict_normal_errors_alone():
    check = sae.check_model(paper_fit("aagis", "dg"))
    assert not check.table.loc["outliers", "ok"]
    assert re.search('row 17 .* try model="gdm"', check.verdict)
    assert sae.check_model(paper_fit("aagis", "gdm")).ok


@pytest.mark.parametrize(
    ("model", "share", "count"),
    [("dg", 0, 20), pytest.param("gdm", 0.1, 50, marks=pytest.mark.slow)],
)
@COVARIATES_ASIDE
def test_data_from_the_model_pass_nine_times_in_ten(model, share, count):
    assert (
        sum(
            sae.check_model(quick(simulated(share=share, seed=seed), model)).ok
            for seed in range(count)
        )
        >= 0.9 * count
    )


def test_predictive_draws_follow_the_fitted_mixture():
    replicated = paper_fit("aagis").posterior_predictive(max_draws=4000)
    posterior, units = replicated.posterior, paper_fit("aagis").data._survey.units
    errors = (
        replicated.posterior_predictive["y"].to_numpy()
        - posterior["beta"].to_numpy() @ units.x.T
        - posterior["v"].to_numpy()[..., units.area]
    )
    variance = (
        posterior["p_e"] * posterior["sigma2_1"] + (1 - posterior["p_e"]) * posterior["sigma2_2"]
    )
    ratio = (errors**2).mean(axis=-1) / variance.to_numpy()
    assert abs(ratio.mean() - 1) < 4 * mcse(ratio)


def test_several_outlying_rows_are_named_with_the_worst_first():
    sample, means = simulated_tables(m=30, n=10, share=0)
    sample.loc[[7, 150], "y"] += [25, 40]
    verdict = sae.check_model(quick(from_tables(sample, means))).verdict
    assert "The values in rows 150, 7 stand out" in verdict
