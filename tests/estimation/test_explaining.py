"""`Fit.explain`: its parts add up, and each is what its name says."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from tests import area_tables, discrete_fits, features, panels
from tests.support import (
    VERDICT_ASIDE,
    country_data,
    country_fit,
    country_tables,
    mcse,
    paper_fit,
    quick,
)

pytestmark = VERDICT_ASIDE
RATE = "poverty_rate(9000)"
FEW = {"max_draws": 200}


def with_every_term():
    return features.fitted(features.population("village").prepared(cluster="village"), "auto")


CASES = {
    "area means": (paper_fit, "total", {"benchmark": 820_000}),
    "census": (country_fit, [RATE, "mean", "gini"], {"benchmark": {RATE: 0.25}, **FEW}),
    "provinces": (country_fit, "mean", {"by": "province", "built_from": "district", **FEW}),
    "across areas": (country_fit, RATE, {"by": "urban", **FEW}),
    "geometric": (country_fit, "geometric_mean", {}),
    "automatic": (with_every_term, ["theta", "mean", "quantile(0.5)"], FEW),
    "categories": (lambda: discrete_fits.fitted("categories"), None, {"benchmark": "direct"}),
    "ratio": (lambda: discrete_fits.fitted("categories"), discrete_fits.UNEMPLOYMENT, {}),
    "exposure": (lambda: discrete_fits.fitted("hurdle"), "per_exposure", {}),
    "direct estimates": (lambda: area_tables.usual_fit("rate"), None, {"benchmark": 0.28}),
    "neighbours and periods": (panels.area_fit, None, {}),
    "units and periods": (panels.unit_fit, "mean", {}),
}


@pytest.mark.parametrize("case", CASES)
def test_the_parts_add_up_to_the_estimate(case):
    make, target, options = CASES[case]
    fit = make()
    parts, table = fit.explain(target, **options), fit.estimates(target, **options)
    assert parts.index.equals(table.index)
    assert parts.notna().all(axis=None)
    assert_allclose(parts.sum(axis=1), table["estimate"], rtol=1e-12)
    unmoved = fit.estimates(target, **{**options, "benchmark": None})
    assert_allclose(parts["benchmark"], table["estimate"] - unmoved["estimate"], atol=1e-9)
    assert (parts["own_sample"] != 0).any()


def test_theta_splits_into_the_regression_and_the_area_effect():
    fit = paper_fit()
    parts, posterior = fit.explain("theta"), fit.idata["posterior"]
    means = sae.datasets.corn().means
    x = np.column_stack([np.ones(12), means["corn_pixels"], means["soy_pixels"]])
    regression = x @ posterior["beta"].mean(("chain", "draw")).to_numpy()
    assert_allclose(parts["overall"], np.average(regression, weights=means["N"]))
    assert_allclose(parts["overall"] + parts["covariates"], regression)
    assert_allclose(parts["own_sample"], posterior["v"].mean(("chain", "draw")), atol=1e-9)


def test_the_synthetic_rate_is_what_a_twin_without_a_sample_gets():
    sample, census = country_tables()
    twins = census.assign(district=census["district"] + " twin", household=-census["household"] - 1)
    fit = quick(country_data(sample, pd.concat([census, twins], ignore_index=True)), draws=500)
    parts, draws = fit.explain(RATE), fit.draws(RATE).to_numpy()[..., 48:]
    synthetic = (parts["overall"] + parts["covariates"]).to_numpy()
    assert np.abs((synthetic[:48] - synthetic[48:]) / mcse(draws)).max() < 4 * np.sqrt(2)
    assert (parts["own_sample"].iloc[48:] == 0).all()
    assert parts["own_sample"].iloc[:48].std() > 10 * mcse(draws).max()


@pytest.mark.parametrize("by_means", [False, True])
def test_the_automatic_models_errors_are_no_areas_own(by_means):
    people = features.population(m=40, unsampled=0)
    skewed = people.sample["y"] + np.random.default_rng(1).exponential(2, len(people.sample)) ** 2
    people = people._replace(sample=people.sample.assign(y=skewed))
    fit = features.fitted(people.by_means() if by_means else people.prepared(), "auto")
    own_sample = fit.explain("mean", max_draws=1000)["own_sample"]
    assert abs(own_sample.mean()) < 3 * own_sample.sem()


def test_an_unsampled_area_owes_its_neighbours_and_not_its_own_sample():
    table = panels.area_panel(6, 6, periods=(2020,), spatial=2, lasting=0.1)
    table.loc[14, ["y", "se", "n"]] = np.nan, np.nan, 0
    data = sae.prepare_areas("y ~ x", table, area="area", se="se")
    terms = [sae.terms.Neighbours(panels.named_pairs(6, 6))]
    fit = panels.fitted(data, "fh", sampler="gibbs", terms=terms)
    parts = fit.explain()
    assert parts.loc["a14", "own_sample"] == 0
    spatial = fit.idata["posterior"]["neighbours"].mean(("chain", "draw")).to_series()
    assert parts.loc["a7", "neighbours"] == pytest.approx(spatial[["a1", "a6", "a8", "a13"]].mean())
