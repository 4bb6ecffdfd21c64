"""Periods as tables write them, and what is refused."""

import datetime

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_sae as sae
from pymc_sae.data.periods.times import times_of
from tests.panels import area_panel, prepared_areas, prepared_units, unit_panel

# Each is in order, and its second step is twice its first.
SPELLINGS = [
    [2019, 2020, 2022],
    [2019.0, 2020.0, 2022.0],
    ["9", "10", "12"],
    ["2022Q4", "2023Q1", "2023Q3"],
    ["Q4 2022", "Q1 2023", "Q3 2023"],
    [20224, 20231, 20233],
    [202212, 202301, 202303],
    ["2022-12", "2023-01", "2023-03"],
    ["Dec 2022", "Jan 2023", "March 2023"],
    ["2015/16", "2016/17", "2018/19"],
    ["2022H2", "2023H1", "2024H1"],
    ["wave 9", "wave 10", "wave 12"],
    ["2022-12-22", "2023-01-01", "2023-01-21"],
    ["22/12/2022", "01/01/2023", "21/01/2023"],
    [datetime.date(2022, 12, 22), datetime.date(2023, 1, 1), datetime.date(2023, 1, 21)],
    list(pd.to_datetime(["2022-12-22", "2023-01-01", "2023-01-21"])),
    list(pd.PeriodIndex(["2022Q4", "2023Q1", "2023Q3"], freq="Q")),
]


def shuffled(table):
    return table.sample(frac=1, random_state=0)


@pytest.mark.parametrize("periods", SPELLINGS, ids=str)
def test_periods_are_ordered_and_spaced_at_both_levels(periods):
    sample, census = unit_panel(periods=periods, size=12, n=3)
    both = [
        prepared_areas(shuffled(area_panel(periods=periods))),
        prepared_units(shuffled(sample), shuffled(census)),
    ]
    for data in both:
        steps = np.diff(data._survey.periods.times)
        assert_allclose(steps[1], 2 * steps[0])
        assert steps[0] > 0
        direct = sae.direct(data)
        assert direct.index.names == ["area", "year"]
        assert len(direct.index.unique("year")) == 3
    expected = sample.groupby(["area", "year"], sort=False)["y"].mean().loc["a1"]
    assert_allclose(direct.loc["a1", "estimate"], [expected[period] for period in periods])


@given(st.lists(st.integers(1900 * 12, 2100 * 12), min_size=2, max_size=8, unique=True))
def test_every_spelling_of_months_gives_the_same_times(months):
    dates = [datetime.date(month // 12, month % 12 + 1, 1) for month in months]
    for form in ("%Y-%m", "%Y%m", "%m/%Y", "%b %Y", "%YM%m"):
        assert_allclose(times_of([date.strftime(form) for date in dates]), np.array(months) / 12)


@pytest.mark.parametrize(
    "periods",
    [
        ["before", "during", "after"],
        ["01/02/2023", "02/01/2023", "03/03/2023"],
        ["2023Q1", "2023-07", "2024"],
        ["spring 2022", "autumn 2022", "spring 2023"],
    ],
    ids=str,
)
def test_an_order_that_cannot_be_told_is_an_error_until_it_is_stated(periods):
    table = area_panel(periods=periods)
    with pytest.raises(sae.DataError, match="order of the periods in column 'year' .* cannot be"):
        prepared_areas(table)
    table["year"] = pd.Categorical(table["year"], periods, ordered=True)
    assert list(sae.direct(prepared_areas(shuffled(table))).loc["a0"].index) == periods


def test_a_census_without_the_column_serves_every_period(tmp_path):
    sample, census = unit_panel(periods=(2020, 2021))
    once = census[census["year"] == 2020].drop(columns=["year", "y"])
    once.to_parquet(tmp_path / "census.parquet", row_group_size=100)
    twice = pd.concat([once.assign(year=2020), once.assign(year=2021)])
    tables = []
    for population in (once, tmp_path / "census.parquet", twice):
        data = sae.prepare("y ~ x", sample, area="area", census=population, period="year")
        assert_allclose(
            data._survey.areas.means[:, 1],
            twice.groupby(["area", "year"], sort=False)["x"]
            .mean()
            .loc[data._survey.periods.places],
        )
        tables.append(sae.direct(data, by=["region", "sex"]))
    assert_frame_equal(tables[0], tables[1])
    assert_frame_equal(tables[0], tables[2])
    assert tables[0].index.names == ["region", "sex", "year"]


def test_a_table_of_means_may_have_the_column_or_not():
    sample, census = unit_panel(periods=(2020, 2021))
    for columns in (["area"], ["area", "year"]):
        means = census.groupby(columns)["x"].mean().reset_index().assign(N=60)
        data = sae.prepare("y ~ x", sample, area="area", means=means, size="N", period="year")
        assert sae.direct(data).shape[0] == 24


def test_the_two_tables_may_spell_a_date_differently():
    sample, census = unit_panel(periods=list(pd.to_datetime(["2020-03-01", "2021-03-01"])))
    as_text = sample.assign(year=sample["year"].dt.strftime("%Y-%m-%d"))
    assert_frame_equal(*(sae.direct(prepared_units(each, census)) for each in (sample, as_text)))


def test_a_period_of_the_population_alone_is_a_forecast():
    sample, census = unit_panel()
    direct = sae.direct(prepared_units(sample[sample["year"] != 2019], census))
    assert direct["forecast"].tolist() == [False, True, False, False] * 12
    assert direct["estimate"].isna().equals(direct["forecast"])


def test_what_is_refused():
    sample, census = unit_panel()
    table = area_panel()
    cases = {
        "has periods that the census table lacks: '2022'": lambda: prepared_units(
            sample, census[census["year"] != 2022]
        ),
        "a survey in at least two periods": lambda: prepared_units(
            sample[sample["year"] == 2018], census
        ),
        "needs at least two periods": lambda: prepared_areas(table[table["year"] == 2018]),
        "take it out of area=": lambda: prepared_areas(table, area=["area", "year"]),
        "one column by its name": lambda: prepared_areas(table, period=["year"]),
        "'round'": lambda: prepared_areas(table, period="round"),
        "a0 / 2018": lambda: prepared_areas(pd.concat([table, table.head(1)])),
        "correlation": lambda: prepared_areas(table, correlation=1),
        "correlation= is between periods": lambda: prepared_areas(
            table[table["year"] == 2018], period=None, correlation=0.5
        ),
        "'year'": lambda: prepared_units(
            sample.assign(year=sample["year"].mask(sample.index == 3)), census
        ),
    }
    for message, call in cases.items():
        with pytest.raises(sae.DataError, match=message):
            call()


def with_villages(restart):
    """Each area has four villages, which either return or are new ones under the old codes."""
    sample, census = unit_panel(5, 6, n=16)
    rng = np.random.default_rng(0)
    area, period = pd.factorize(sample["area"])[0], pd.factorize(sample["year"])[0]
    village = 4 * area + sample.index % 4
    effect = rng.normal(size=(120, 4))[village, period * restart]
    return sample.assign(village=village, y=sample["y"] + effect), census


def test_a_cluster_that_returns_keeps_its_effect():
    assert len(prepared_units(*with_villages(False), cluster="village")._survey.clusters) == 120


def test_codes_that_restart_in_each_period_are_noticed():
    with pytest.warns(sae.DataWarning, match=r"cluster=\['year', 'area', 'village'\]"):
        prepared_units(*with_villages(True), cluster="village")
    data = prepared_units(*with_villages(True), cluster=["year", "area", "village"])
    assert len(data._survey.clusters) == 480


def test_a_panel_of_units_is_told_to_name_them_as_clusters():
    _, census = unit_panel()
    census["id"] = census.groupby("year").cumcount()
    with pytest.warns(sae.DataWarning, match="100% of the sample's rows .* Pass cluster='id'"):
        prepared_units(census[census["id"] % 10 == 0], census)
