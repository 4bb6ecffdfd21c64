"""Estimates by period, and the changes between two."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_sae as sae
from tests.panels import (
    YEARS,
    area_fit,
    area_panel,
    fitted,
    named_pairs,
    prepared_areas,
    prepared_units,
    unit_fit,
    unit_panel,
)

FITS = pytest.mark.parametrize("made", [area_fit, unit_fit])
FEW_DRAWS = pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")


def by_period(fit, target, **options):
    """The draws, as (draw, group) for each period."""
    draws = fit.draws(target, **options)
    values = draws.to_numpy().reshape(-1, draws.shape[-1])
    years = draws.indexes["area"].get_level_values(-1)
    return {year: values[:, years == year] for year in years.unique()}


@FITS
@pytest.mark.parametrize("by", [None, "region", sae.OVERALL])
@pytest.mark.parametrize("relative", [False, True])
def test_a_change_is_the_difference_draw_by_draw(made, by, relative):
    draws = by_period(made(), "mean", by=by)
    expected = (draws[2021] - draws[2018]) / (draws[2018] if relative else 1)
    table = made().changes("mean", start=2018, end="2021", by=by, relative=relative, ci_prob=0.8)
    assert_allclose(table["estimate"], expected.mean(axis=0))
    assert_allclose(table["sd"], expected.std(axis=0, ddof=1))
    assert_allclose(table[["lower", "upper"]].T, np.quantile(expected, [0.1, 0.9], axis=0))
    assert_allclose(table["p_increase"], (expected > 0).mean(axis=0))
    assert_allclose(table[["start", "end"]].T, [draws[2018].mean(axis=0), draws[2021].mean(axis=0)])
    assert table["clear"].equals((table["lower"] > 0) | (table["upper"] < 0))


def test_any_target_has_changes_and_several_come_together():
    targets = {
        "gini": "gini",
        "poor": "poverty_rate(10)",
        "top": lambda y, weights: y.max(axis=-1),
        "all": "total",
    }
    options = {"by": ["region", "sex"], "max_draws": 200}
    table = unit_fit().changes(targets, **options)
    levels = unit_fit().estimates(targets, **options)["estimate"].unstack("year")
    assert table.index.names == ["target", "region", "sex"]
    assert_allclose(table["estimate"], (levels[2022] - levels[2021]).loc[table.index])


def test_the_default_is_the_last_step_between_surveys_and_a_forecast_is_marked():
    fit = area_fit()
    assert_frame_equal(fit.changes(), fit.changes(start=2021, end=2022))
    assert not fit.changes()["forecast"].any()
    ahead = fit.changes(end=2023)
    assert ahead["forecast"].all()
    assert "no survey in 2023" in repr(sae.verdict(ahead))
    assert "2023" not in repr(sae.verdict(fit.changes()))

    levels = fit.estimates()
    assert levels["forecast"].tolist() == [False, False, False, False, True] * 20
    assert (levels.xs(2023, level="year")["sd"] > levels.xs(2022, level="year")["sd"]).all()
    assert (sae.publication_flags(levels) == "caution").equals(levels["forecast"])


def test_groups_add_up_within_each_period():
    areas = area_fit().estimates("total")["estimate"]
    assert_allclose(
        area_fit().estimates("total", by=sae.OVERALL)["estimate"], areas.groupby("year").sum()
    )
    for target in ("mean", "total"):
        overall = area_fit().estimates(target, by=sae.OVERALL)
        recorded = pd.DataFrame(area_fit().estimates(target).attrs["overall"][target])
        assert_allclose(recorded, overall[recorded.columns])


def test_ranks_and_relative_lines_are_of_each_period():
    assert area_fit().estimates(ranks=True)["rank"].max() == 20
    _, census = unit_panel(step=0.3)
    rate = sae.indicators.poverty_rate(sae.indicators.of_median(0.9))
    is_poor = census["y"] < 0.9 * census.groupby("year")["y"].transform("median")
    table = unit_fit().estimates(rate, by=sae.OVERALL, max_draws=400)
    assert (
        abs(table["estimate"] - is_poor.groupby(census["year"]).mean()) < 3.5 * table["sd"]
    ).all()


@FITS
@pytest.mark.filterwarnings("ignore:.*without a direct estimate", "ignore:.*no direct estimate")
def test_a_benchmark_holds_in_each_period_and_in_the_changes(made):
    fit = made()
    figures = pd.Series([10.0, 10.25, 10.6, 10.95], pd.Index(YEARS, name="year"))
    overall = fit.estimates("mean", by=sae.OVERALL, benchmark=figures)
    assert_allclose(overall.loc[list(YEARS), "estimate"], figures)
    changes = fit.changes("mean", benchmark=figures)
    sizes = fit.estimates("mean").xs(2022, level="year")["N"]
    assert np.average(changes["estimate"], weights=sizes) == pytest.approx(0.35)
    with pytest.raises(sae.DataError, match="a figure for each"):
        fit.estimates("mean", benchmark=10.5)
    with pytest.raises(sae.DataError, match="no figure for.*2019"):
        fit.estimates("mean", benchmark=figures.drop(2019))


@FEW_DRAWS
def test_dates_serve_as_periods_in_every_argument():
    dates = list(pd.to_datetime(["2020-03-01", "2020-09-01", "2021-03-01"]))
    fit = fitted(prepared_areas(area_panel(2, 4, dates)), "fh", sampler="gibbs", draws=50)
    assert fit.estimates().index.levels[1].dtype.kind == "M"
    assert_frame_equal(fit.changes(start="2020-03-01"), fit.changes(start=dates[0]))
    for index in (dates, ["2020-03-01", "2020-09-01", "2021-03-01"]):
        figures = pd.Series([10.0, 10.3, 10.6], pd.Index(index, name="year"))
        assert_allclose(fit.estimates(by=sae.OVERALL, benchmark=figures)["estimate"], figures)


def test_direct_estimates_by_period_make_a_table_for_prepare_areas():
    sample, census = unit_panel()
    direct = sae.direct(prepared_units(sample, census))
    assert_allclose(direct["estimate"], sample.groupby(["area", "year"])["y"].mean()[direct.index])
    table = direct.join(census.groupby(["area", "year"])["x"].mean())
    data = sae.prepare_areas("estimate ~ x", table, area="area", period="year", se="sd", n="n")
    assert_allclose(sae.direct(data)["estimate"], direct["estimate"])


@FEW_DRAWS
def test_an_area_in_only_one_of_the_periods_is_named():
    table = area_panel(2, 4).query("not (area == 'a2' and year == 2022)")
    fit = fitted(prepared_areas(table), "fh", sampler="gibbs", draws=50)
    with pytest.warns(sae.DataWarning, match="'a2' in only one of 2021 and 2022"):
        assert "a2" not in fit.changes().index
    assert "a2" in fit.changes(end=2021).index


@FEW_DRAWS
def test_a_value_that_may_be_negative_has_no_relative_change():
    table = area_panel(2, 4)
    table["y"] -= 10 * (table["area"] == "a1") + table["x"] * (table["area"] == "a1")
    fit = fitted(prepared_areas(table, "y ~ 1"), "fh", sampler="gibbs", draws=100)
    with pytest.warns(sae.DataWarning, match=r"\('a1'\) got no relative change"):
        changes = fit.changes(start=2018, relative=True)
    assert changes["estimate"].isna().tolist() == (changes.index == "a1").tolist()
    assert not changes.loc["a1", "clear"]


def test_what_is_refused():
    cases = {
        "start must be one of the periods, 2018, 2019, 2021, 2022, 2023, not 2020": {"start": 2020},
        "its start before its end, but they are 2022 and 2019": {"start": 2022, "end": 2019},
        "its start before its end": {"end": 2018},
        "relative": {"relative": "yes"},
    }
    for message, arguments in cases.items():
        with pytest.raises(sae.DataError, match=message):
            area_fit().changes(**arguments)
    one_round = fitted(prepared_areas(area_panel(periods=[1]), period=None), "fh", sampler="exact")
    with pytest.raises(sae.DataError, match="Changes need periods.*prepare_areas"):
        one_round.changes()
    with pytest.raises(sae.DataError, match="not one of changes"):
        sae.publication_flags(area_fit().changes())


def test_changes_have_their_own_verdict():
    assert repr(sae.verdict(unit_fit().changes("mean"))) == "The changes passed their checks."
    sample, census = unit_panel(n=30, trend=0, step=0)
    is_last = sample["year"] == 2022
    sample[["x", "y"]] += np.outer(is_last, [1, 1])  # the census knows nothing of this rise
    with pytest.warns(sae.DataWarning, match="survey and the population differ"):
        data = prepared_units(sample, census, unit=None)
    fit = fitted(data, "dg", sampler="gibbs")
    with pytest.warns(sae.ModelWarning, match="(?s)The changes failed.*covariates change in the"):
        changes = fit.changes("mean")
    assert not sae.verdict(changes.join(changes["n"].rename("more")), fit=fit).ok
    with pytest.warns(sae.ModelWarning, match="disagree overall"):  # as the levels do
        earlier = sae.verdict(fit.changes("mean", start=2018, end=2019)).table.set_index("check")
    assert earlier.loc["covariate_drift", "result"] == "passed"


@FEW_DRAWS
def test_the_census_may_be_streamed_and_the_rows_shuffled(tmp_path):
    sample, census = unit_panel()
    census.drop(columns="y").sample(frac=1, random_state=0).to_parquet(
        tmp_path / "census.parquet", row_group_size=500
    )
    options = {"area": "area", "unit": "id", "period": "year"}
    streamed = sae.prepare("y ~ x", sample[::-1], census=tmp_path / "census.parquet", **options)
    fits = [
        fitted(data, "gdm", sampler="gibbs", draws=40, tune=40)
        for data in (prepared_units(sample, census), streamed)
    ]
    assert_frame_equal(fits[1].changes().sort_index(), fits[0].changes().sort_index())
    targets = ["mean", "poverty_rate(10)", "gini"]
    with ThreadPoolExecutor(2) as threads:
        in_pieces = fits[1].changes(targets, chunk_size=333, executor=threads)
    assert_frame_equal(in_pieces, fits[1].changes(targets))


@FITS
@pytest.mark.parametrize("microdata", [True, False])
def test_a_saved_fit_holds_the_periods_and_the_graph(made, microdata, tmp_path):
    made().save(tmp_path / "fit.nc", microdata=microdata)
    loaded = sae.load(tmp_path / "fit.nc")
    assert_frame_equal(loaded.estimates(), made().estimates())
    assert_frame_equal(loaded.changes(start=2018), made().changes(start=2018))
    assert_frame_equal(loaded.summary(), made().summary())
    assert loaded._run.structure.found == made()._run.structure.found
    for saved, block in zip(*(fit._run.structure.blocks for fit in (loaded, made())), strict=True):
        if not block.prior.is_independent and block.learned:
            assert_allclose(saved.prior.root(), block.prior.root())
    with_data = sae.load(tmp_path / "fit.nc", data=made().data)
    assert_frame_equal(
        with_data.changes("total", by="region"), made().changes("total", by="region")
    )


def test_a_region_that_changed_together_fails_until_neighbours_share_their_changes():
    sample, census = unit_panel(20, 25, periods=[2020, 2022], size=20, n=3, step=0, trend=0)
    for table in (sample, census):
        table["region"] = np.where(table["north"] < 10, "south", "north")
        table["y"] += 1.5 * ((table["year"] == 2022) & (table["region"] == "south"))
    data = prepared_units(sample, census)
    options = {"by": "region", "max_draws": 400}
    with pytest.warns(sae.ModelWarning, match="disagree on the change in"):
        fitted(data, "dg").changes("mean", **options)
    terms = [sae.terms.Neighbours(named_pairs(20, 25))]
    changes = fitted(data, "dg", terms=terms).changes("mean", **options)
    truth = census.groupby(["region", "year"])["y"].mean().unstack().diff(axis=1)[2022]
    assert (abs(changes["estimate"] - truth[changes.index]) < 3.5 * changes["sd"]).all()
    assert sae.verdict(changes).table.set_index("check").loc["group_changes", "result"] == "passed"
