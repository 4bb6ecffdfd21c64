"""Slopes that change from period to period."""

import pytest

import pymc_sae as sae
from tests.panels import fitted, prepared_units, unit_panel

DRIFTING = sae.terms.DriftingSlopes()


def test_a_slope_that_grows_widens_inequality():
    sample, census = unit_panel(n=25, size=100, trend=0, step=0)
    for table in (sample, census):
        table["y"] += 0.4 * (table["year"] - 2018) * table["x"]
    data = prepared_units(sample, census)
    spread = sae.indicators.quantile(0.9)
    truth = census.groupby("year")["y"].quantile(0.9).diff(3).iloc[-1]

    fit = fitted(data, "dg", sampler="gibbs", terms=[DRIFTING])
    change = fit.changes(spread, by=sae.OVERALL, start=2018, max_draws=400).iloc[0]
    assert abs(change["estimate"] - truth) < 3 * change["sd"] < truth
    with pytest.warns(sae.ModelWarning, match="disagree on the change from 2018 to 2022"):
        fitted(data, "dg", sampler="gibbs").changes(spread, start=2018, max_draws=400)


def test_it_needs_periods():
    with pytest.raises(sae.DataError, match="The data have no periods"):
        fitted(prepared_units(*unit_panel(periods=[1]), period=None), "dg", terms=[DRIFTING])
