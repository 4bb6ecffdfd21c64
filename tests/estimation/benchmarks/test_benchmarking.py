import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.indicators import gini, poverty_rate
from tests.support import (
    corn_data,
    country_data,
    country_fit,
    country_tables,
    outside_file,
    paper_data,
    paper_fit,
    quick,
    reference,
)

RATE = poverty_rate(9000)


def overall(table):
    return np.average(table["estimate"], weights=table["N"])


def test_an_outside_figure_conditions_the_draws():
    fit = paper_fit("corn", "dg", "exact", 50_000)
    draws, total = (
        fit.draws("mean").to_numpy(),
        fit.draws("mean", by=sae.OVERALL).to_numpy()[..., 0],
    )
    near = draws[np.abs(total - 122) < 0.3]  # conditioning by rejection
    table = fit.estimates("mean", benchmark=122)
    assert overall(table) == pytest.approx(122, rel=1e-12)
    assert (np.abs(table["estimate"] - near.mean(axis=0)) < 0.05 * table["sd"]).all()
    assert_allclose(table["sd"], near.std(axis=0), rtol=0.05)
    assert_allclose(fit.draws("mean", by=sae.OVERALL, benchmark=122), 122)


@pytest.mark.filterwarnings("ignore::pymc_sae.ModelWarning")
@given(st.floats(0.05, 0.95))
def test_rates_add_up_and_stay_in_bounds(figure):
    draws, table = (
        country_fit().draws(RATE, benchmark=figure, max_draws=400),
        country_fit().estimates(RATE, benchmark=figure, max_draws=400),
    )
    assert_allclose(np.average(draws, axis=-1, weights=table["N"]), figure, rtol=1e-10)
    assert overall(table) == pytest.approx(figure, rel=1e-10)
    assert 0 <= draws.min() <= draws.max() <= 1


@pytest.mark.parametrize("target", ["mean", "total"])
def test_figures_by_province_add_up_under_a_log_response(target):
    fit = country_fit()
    figures = (1.03 * fit.estimates(target, by="province")["estimate"])[::-1]
    table = fit.estimates(target, benchmark=figures).assign(
        province=country_tables()[1].groupby("district")["province"].first()
    )
    for name, own in table.groupby("province"):
        assert (overall(own) if target == "mean" else own["estimate"].sum()) == pytest.approx(
            figures[name], rel=1e-10
        )


@pytest.mark.parametrize("target", ["mean", RATE])
def test_a_direct_figure_gives_the_whole_its_standard_error(target):
    fit, sample = country_fit(), country_tables()[0]
    table = fit.estimates(target, benchmark="direct")
    figure = np.average(
        sample["income"] if target == "mean" else sample["income"] < 9000, weights=sample["weight"]
    )
    assert overall(table) == pytest.approx(figure, rel=1e-10)
    assert overall(fit.estimates(target, benchmark="direct", by="province")) == pytest.approx(
        figure, rel=1e-10
    )
    whole = fit.estimates(target, benchmark="direct", by=sae.OVERALL)
    assert_allclose(whole["sd"], sae.direct(fit.data, target, by=sae.OVERALL)["sd"])
    assert ((table["lower"] < table["estimate"]) & (table["estimate"] < table["upper"])).all()


def test_a_fully_enumerated_area_does_not_move():
    means = sae.datasets.corn().means
    fit = quick(corn_data(means=means.assign(N=means["N"].mask(means["county"] == "Hardin", 6))))
    assert (
        fit.estimates("mean", benchmark=121)
        .loc["Hardin"]
        .equals(fit.estimates("mean").loc["Hardin"])
    )


def by_province(**figures):
    return pd.Series(figures).rename_axis("province")


@pytest.mark.parametrize(
    ("target", "benchmark", "message"),
    [
        (gini(), 0.3, "does not add up"),
        ("geometric_mean", 9000, "does not add up"),
        (RATE, 25, "cannot be reached"),
        (RATE, np.nan, "not a finite"),
        (RATE, "Direct", "a number, a Series"),
        (RATE, pd.Series([0.2]), "index named"),
        (RATE, by_province(Southwest=0.2), "no figure for 'Southeast'"),
        (RATE, by_province(Atlantis=0.2), "unknown group 'Atlantis'"),
        ([RATE, "mean"], 0.2, "one at a time"),
    ],
)
def test_benchmarks_that_are_refused(target, benchmark, message):
    with pytest.raises(sae.DataError, match=message):
        country_fit().estimates(target, benchmark=benchmark)


def test_a_far_figure_gets_a_warning():
    with pytest.warns(sae.ModelWarning, match="posterior SDs"):
        paper_fit().estimates("mean", benchmark=1200)


@pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")
def test_direct_matches_r_survey():
    data = sae.prepare(
        "api00 ~ meals",
        outside_file("api_sample"),
        area="cname",
        census=outside_file("api_census"),
        unit="cds",
        weights="pw",
    )
    table, expected = sae.direct(data), reference("api_direct").set_index("cname")
    assert table.drop(expected.index)["estimate"].isna().all()
    table = table.loc[expected.index]
    assert_allclose(table["estimate"], expected["mean"], rtol=1e-13)
    assert_allclose(table["sd"], expected["se"].where(expected["n"] > 1), rtol=1e-9)


def test_direct_without_weights_is_the_textbook_estimate():
    table, groups = (
        sae.direct(paper_data("corn")),
        sae.datasets.corn().sample.groupby("county", sort=False)["corn_hectares"],
    )
    assert list(table) == list(paper_fit().estimates())
    assert_allclose(table["estimate"], groups.mean())
    assert_allclose(table["sd"], groups.sem() * np.sqrt(1 - table["n"] / table["N"]))
    assert_allclose(sae.direct(paper_data("corn"), "total")["estimate"], groups.mean() * table["N"])


@pytest.mark.parametrize("unit", ["household", None])
def test_direct_indicators_use_both_weights(unit):
    data, sample = country_data(census_weights="members", unit=unit), country_tables()[0]
    for target in (RATE, gini()):
        expected = [
            target(own["income"], own["weight"] * own["members"])
            for _, own in sample.groupby("urban")
        ]
        assert_allclose(sae.direct(data, target, by="urban")["estimate"].sort_index(), expected)


def test_bootstrap_errors_agree_with_linearised_ones():
    bootstrap = sae.direct(
        country_data(), lambda y, w: np.average(y < 9000, weights=w), by="province"
    )["sd"]
    assert_allclose(
        bootstrap, sae.direct(country_data(), RATE, by="province")["sd"], rtol=4 / np.sqrt(2 * 500)
    )


def test_comparison_with_direct_estimates():
    model, survey = paper_fit().estimates("mean"), sae.direct(paper_data("corn"))
    comparison = sae.compare_direct(paper_fit(), caution=0.06, suppress=0.08)
    terms = (model["estimate"] - survey["estimate"]) ** 2 / (model["sd"] ** 2 + survey["sd"] ** 2)
    assert (comparison.statistic, comparison.df) == (pytest.approx(terms.sum()), 9)
    assert_allclose(comparison.table["cv_gain"], survey["cv"] / model["cv"])
    assert set(comparison.table["flag"]) == {"publish", "caution", "suppress"}
    assert "Brown" in repr(comparison)


def test_flags():
    table = paper_fit().estimates().head().assign(cv=[0.165, 0.166, 0.333, 0.334, np.nan])
    assert sae.publication_flags(table).tolist() == [
        "publish",
        "caution",
        "caution",
        "suppress",
        "suppress",
    ]
