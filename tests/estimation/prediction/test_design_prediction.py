"""Predicting under clusters and weights, against closed forms."""

import functools
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal
from scipy import stats

import pymc_sae as sae
from pymc_sae.estimation.prediction.sample_errors.quantile_tables import SLOT_OF_CELL, tabulate
from pymc_sae.structure.model_data import likelihood_weights
from tests.diagnostics.loo.test_loo import pointwise
from tests.features import fitted, population
from tests.support import mcse, quick

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")


@functools.cache
def clustered(census="coded"):
    people = population("village", wide=0)
    tables = {
        "coded": people.census,
        "other codes": people.census.assign(village=people.census["village"] + 10_000),
        "none": people.census.drop(columns="village"),
    }
    data = people.prepared(cluster="village", census=tables[census], unit=None)
    return fitted(data, "dg", draws=1000)


@pytest.mark.parametrize("census", ["coded", "other codes", "none"])
@pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")
def test_clusters_are_predicted_as_the_census_allows(census):
    fit, people = clustered(census), population("village", wide=0)
    flat = fit._run.draws.flat
    left = (fit.draws("mean") - fit.draws("theta")).to_numpy().reshape(4000, -1)
    # An area has 6 clusters of 10 units.
    between = flat("sigma2_u")[:, None] / (60 if census == "none" else 6)
    if census == "coded":
        area = people.sample.groupby("village")["area"].first()
        area = area.loc[[int(label.split("/")[-1]) for label in fit._run.data.clusters]]
        members = np.eye(24)[area.to_numpy()]
        left, between = left - flat("u") @ members / 6, between * (1 - members.sum(axis=0) / 6)
    z = left / np.sqrt(between + flat("sigma2_e")[:, None] / 60)
    assert abs(z.mean()) < 4 / np.sqrt(z.size)
    assert np.abs(z.var(axis=0) - 1).max() < 4.5 * np.sqrt(2 / len(z))


@pytest.mark.filterwarnings("ignore:LOO is unreliable")  # for other clusters
def test_leaving_out_a_cluster_agrees_with_fitting_without_it():
    people, fit = population("village", wide=0), clustered()
    terms = pointwise(fit.loo("cluster", max_refits=0))
    label = terms["cluster"].values[3]
    rows = people.sample[people.sample["village"] == int(label.split("/")[-1])]
    rest = people._replace(sample=people.sample.drop(rows.index)).prepared(cluster="village")
    flat = fitted(rest, "dg", draws=1500)._run.draws.flat
    errors = rows["y"].to_numpy() - flat("beta") @ np.c_[np.ones(len(rows)), rows[["a", "b"]]].T
    errors, n = errors - flat("v")[:, [rows["area"].iloc[0]]], len(rows)
    within, total = flat("sigma2_e"), flat("sigma2_e") + n * flat("sigma2_u")
    squares = n * errors.var(axis=1) / within + n * errors.mean(axis=1) ** 2 / total
    density = np.exp(-0.5 * (squares + np.log((2 * np.pi) ** n * within ** (n - 1) * total)))
    error = mcse(density.reshape(4, -1)) / density.mean()
    assert abs(terms.sel(cluster=label) - np.log(density.mean())) < 4.5 * np.sqrt(2) * error


@functools.cache
def informative():
    """Low responses are three times as likely to be sampled."""
    census = population(m=30, size=200, wide=0).census
    chance = np.where(census["y"] < census["mean"], 0.24, 0.08)
    drawn = np.random.default_rng(0).random(len(census)) < chance
    return population()._replace(sample=census[drawn].assign(w=1 / chance[drawn]), census=census)


def overall(fit, **options):
    return fit.estimates("mean", by=sae.OVERALL, max_draws=400, **options).iloc[0]


def test_ignored_weights_are_named_and_both_remedies_remove_the_bias():
    people = informative()
    data, truth = people.prepared(weights="w"), people.census["y"].mean()
    fit = quick(data, draws=200)
    assert not sae.check_model(fit).table.loc["weights", "ok"]
    with pytest.warns(
        sae.ModelWarning, match=r'(?s)weights\s+matter.*errors="sample".*weighted=True'
    ):
        assert overall(fit)["estimate"] < truth - 0.25
    for row in overall(fit, errors="sample"), overall(fitted(data, "dg", weighted=True, draws=200)):
        assert abs(row["estimate"] - truth) < 3 * row["sd"] < 0.15


def test_weights_that_are_noise_pass():
    assert sae.check_model(quick(population(wide=0).prepared(weights="w"), draws=200)).ok


def test_equal_weights_give_the_plain_fit_and_their_scale_changes_nothing():
    people = informative()

    def draws(weights, **options):
        data = people._replace(sample=people.sample.assign(w=weights)).prepared(weights="w")
        return fitted(data, "gdm", draws=10, tune=5, **options)._run.draws.flat("theta")

    assert_array_equal(draws(7.0, weighted=True), draws(1.0))
    assert_array_equal(*(draws(k * people.sample["w"], weighted=True) for k in (1, 1e6 / 3)))


def test_powers_sum_to_each_areas_effective_size():
    sample = informative().sample
    by_area = sample.assign(power=likelihood_weights(informative().prepared(weights="w")._survey))
    sums = by_area.assign(square=sample["w"] ** 2).groupby("area")[["w", "square", "power"]].sum()
    assert_allclose(sums["power"], sums["w"] ** 2 / sums["square"], rtol=1e-6)


@pytest.mark.parametrize("model", ["dg", "auto"])
def test_sample_errors_do_not_depend_on_chunks_executors_or_the_weights_scale(model, tmp_path):
    people, targets = informative(), ["mean", "poverty_rate(29)", "gini"]
    fit = fitted(people.prepared(weights="w"), model, draws=20, tune=20)
    expected = fit.estimates(targets, errors="sample")
    with ThreadPoolExecutor(2) as threads:
        again = sae.Fit(fit._run).estimates(
            targets, errors="sample", chunk_size=777, executor=threads
        )
    assert_frame_equal(again, expected, check_exact=True)
    scaled = people._replace(sample=people.sample.assign(w=people.sample["w"] / 7))
    fit = fitted(scaled.prepared(weights="w"), model, draws=20, tune=20)
    assert_frame_equal(fit.estimates(targets, errors="sample"), expected)


@given(st.integers(0, 999), st.integers(1, 4))
def test_a_table_of_errors_has_each_bands_weighted_distribution(seed, bands):
    rng = np.random.default_rng(seed)
    errors, shares = rng.exponential(size=(2, 1, 300))
    places = np.r_[0, bands - 1, rng.uniform(0, bands - 1, 298)]
    for band, row in enumerate(tabulate(errors, shares, places)[0]):
        weights = shares[0] * np.maximum(1 - np.abs(places - band), 0)
        for line in (0.01, 0.7, 4):
            expected = weights[errors[0] < line].sum() / weights.sum()
            assert abs(np.mean(row[SLOT_OF_CELL] < line) - expected) <= 32 / len(SLOT_OF_CELL)


def test_sample_errors_carry_skew():
    people = population(m=30, size=200, n=40, unsampled=0, wide=0)
    errors = np.random.default_rng(1).exponential(size=len(people.census))
    census = people.census.assign(y=errors, a=0.0)
    data = sae.prepare("y ~ 1", census.loc[people.sample.index], area="area", census=census)
    row = quick(data, draws=200).estimates(
        "poverty_rate(0.15)", by=sae.OVERALL, errors="sample", error_cut=None
    )
    assert abs(row["estimate"].item() - stats.expon.cdf(0.15)) < 3 * row["sd"].item() < 0.05


def test_a_typing_error_is_set_aside_unless_the_cut_is_lifted():
    people = population(wide=0)
    row, area = people.sample.index[5], people.sample["area"].iloc[5]
    sample = people.sample.assign(y=people.sample["y"].mask(people.sample.index == row, 3000.0))
    fit = quick(people._replace(sample=sample).prepared(), "gdm", draws=300)
    with pytest.warns(sae.ModelWarning, match="set aside 1 sampled value"):
        table = fit.estimates("mean", errors="sample")
    assert table.attrs["set_aside"] == [row]
    assert f"row {row}" in table.attrs["note"]
    moved = (3000 - 30) / len(sample)
    assert table.attrs["set_aside_effect"]["mean"] == pytest.approx(moved, rel=0.01)
    truth = people.census.groupby("area")["y"].mean()[area]
    assert abs(table.loc[area, "estimate"] - truth) < 3 * table.loc[area, "sd"]
    kept = fit.estimates("mean", errors="sample", error_cut=None)
    assert kept.attrs["set_aside"] == []
    assert kept.loc[area, "lower"] > truth + 2900 / 60


def test_with_area_means_the_weighted_mean_error_is_added():
    people = informative()
    by_means, by_census = (
        quick(data, draws=250).draws("mean", errors="sample").to_numpy()
        for data in (people.by_means(weights="w"), people.prepared(weights="w"))
    )
    gap = by_means - by_census
    assert (np.abs(gap.mean(axis=(0, 1))) < 4.5 * mcse(gap)).all()


def test_a_design_is_saved_whole(tmp_path):
    people = population("village")
    sample = people.sample.assign(zone=people.sample["area"] % 3)
    data = people._replace(sample=sample).prepared(cluster="village", strata="zone", weights="w")
    fit = fitted(data, "dg", weighted=True, draws=50, tune=50)
    fit.save(tmp_path / "fit.nc")
    assert_frame_equal(sae.direct(sae.load(tmp_path / "fit.nc").data), sae.direct(data))
    assert_frame_equal(
        sae.load(tmp_path / "fit.nc", data=data).estimates("mean", errors="sample"),
        fit.estimates("mean", errors="sample"),
    )
