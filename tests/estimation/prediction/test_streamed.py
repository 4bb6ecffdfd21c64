"""Many areas' draws are derived and streamed, and give the numbers that stored ones would."""

import tracemalloc

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_sae as sae
from pymc_sae.estimation.prediction import streamed
from tests.support import VERDICT_ASIDE, from_tables, quick, simulated_tables


def many_areas(m):
    sample, means = simulated_tables(m=m, n=3, share=0, unsampled=20)
    return from_tables(
        sample, means.assign(x=np.linspace(0.9, 1.1, m + 20), zone=means["area"] % 7)
    )


@pytest.mark.parametrize(
    "request_",
    [
        {"target": "theta"},
        {"target": "mean", "errors": "sample"},
        {"target": "total", "by": "zone"},
        {"target": "mean", "by": "zone", "max_draws": 400},
        {"target": "mean", "benchmark": 2.0, "ranks": True},
    ],
)
@VERDICT_ASIDE
def test_streaming_changes_no_number(request_, monkeypatch):
    fit = quick(many_areas(600), draws=1000)
    kept = fit.estimates(**request_)
    monkeypatch.setattr(streamed, "_MOST_KEPT", 0)
    table = sae.Fit(fit._run).estimates(**request_)
    assert_frame_equal(table, kept, rtol=1e-10)
    (target,) = kept.attrs["overall"]
    assert table.attrs["overall"][target] == pytest.approx(kept.attrs["overall"][target], abs=1e-8)


def test_the_summary_is_that_of_the_draws_and_pieces_are_independent():
    data = many_areas(600)
    fit = quick(data, draws=1000)
    posterior, table = fit.idata.posterior, fit.estimates("mean")
    assert_allclose(
        posterior["theta"],
        posterior["beta"].to_numpy() @ data._survey.areas.means.T + posterior["v"],
    )
    draws = fit.draws("mean").to_numpy().reshape(4000, -1)
    assert_allclose(
        table[["lower", "median", "upper"]].T, np.quantile(draws, [0.05, 0.5, 0.95], axis=0)
    )
    assert_allclose(table[["estimate", "sd"]].T, [draws.mean(axis=0), draws.std(axis=0, ddof=1)])
    errors = draws - posterior["theta"].to_numpy().reshape(4000, -1)
    assert np.abs(np.triu(np.corrcoef(errors.T), 1)).max() < 6 / np.sqrt(4000)


def test_only_the_area_effects_are_held(monkeypatch):
    monkeypatch.setattr(streamed, "_MOST_KEPT", 0)
    monkeypatch.setattr("pymc_sae._runtime.workers.available_cores", lambda: 1)
    data = many_areas(5000)
    quick(many_areas(30), draws=1000).estimates("mean")  # compiles
    tracemalloc.start()
    try:
        fit = quick(data, draws=1000)
        fit.estimates("mean")
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 1.6 * 8 * 4000 * 5020
    assert {"theta[17]", "v[17]"} <= set(quick(many_areas(30), draws=1000).diagnostics.table.index)
