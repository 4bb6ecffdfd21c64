"""Groups that several columns name together."""

import functools
import io

import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sae as sae
from pymc_sae.estimation.results.recognition import recognised
from pymc_sae.estimation.results.record import is_indexed_by_target, tables_by_target
from pymc_sae.publishing.tables import direct_beside
from tests.cells import people
from tests.support import COVARIATES_ASIDE, VERDICT_ASIDE, corn_data, quick

pytestmark = [VERDICT_ASIDE, COVARIATES_ASIDE]
BOTH = ["area", "sex"]


@functools.cache
def tables():
    """Shuffled, with no men in area 3, and with a column that joins the area and the sex."""
    census = people().sample(frac=0.5, random_state=0).reset_index(names="key")
    census = census[(census["area"] != 3) | (census["sex"] == "f")]
    census = census.assign(pair=census["area"].astype(str) + census["sex"], target=census["sex"])
    sample = census.groupby("area").sample(30, random_state=0)
    weight = sample["area"].map(census["area"].value_counts()) / 30
    return sample.assign(weight=weight), census


def prepared(sample=None, census=None, **options):
    sample = tables()[0] if sample is None else sample
    census = tables()[1] if census is None else census
    options = {"area": "area", "weights": "weight", **options}
    return sae.prepare("log(income) ~ age + sex", sample, census=census, **options)


@functools.cache
def fitted():
    return quick(prepared(), draws=150)


def weighted_means(table, level):
    return (table["estimate"] * table["N"]).groupby(level).sum() / table["N"].groupby(level).sum()


@pytest.mark.parametrize("target", ["mean", "gini"])
def test_two_columns_give_what_one_joined_column_does(target):
    for estimate in (fitted().estimates, functools.partial(sae.direct, prepared(unit="key"))):
        table = estimate(target, by=BOTH)
        joined = estimate(target, by="pair").loc[[f"{area}{sex}" for area, sex in table.index]]
        assert_allclose(table, joined, rtol=1e-12)


def test_the_rows_are_the_populations_combinations_in_each_columns_order():
    sample, census = tables()
    table = fitted().estimates("mean", by=BOTH, ranks=True, threshold=9000)
    every_pair = [(area, sex) for area in census["area"].unique() for sex in census["sex"].unique()]
    assert list(table.index) == [pair for pair in every_pair if pair != (3, "m")]
    assert table.index.names == BOTH
    assert table.index.levels[0].dtype == fitted().estimates().index.dtype
    assert_array_equal(table["N"], census.groupby(BOTH).size()[table.index])
    assert_array_equal(table["n"], sample.groupby(BOTH).size()[table.index])
    assert_array_equal(table["rank"], table["estimate"].rank(ascending=False))

    draws = fitted().draws("mean", by=BOTH)
    women = table.xs("f", level="sex")
    assert_allclose(draws.sel(sex="f").median(["chain", "draw"]), women["median"])
    assert_allclose((draws.sel(sex="f") > 9000).mean(["chain", "draw"]), women["p_above"])
    assert list(draws.sel(area_label=3)["sex"]) == ["f"]

    several = fitted().estimates(["mean", "total"], by=BOTH)
    assert several.index.names == ["target", *BOTH]
    assert sae.compare_direct(fitted(), by=BOTH).table.index.equals(table.index)
    pd.testing.assert_frame_equal(
        fitted().estimates("mean", by=["sex"]), fitted().estimates("mean", by="sex")
    )


def test_the_sample_needs_only_the_columns_that_vary_within_areas():
    sample, census = tables()
    data = prepared(sample.drop(columns=["region", "months"]))
    table = sae.direct(data, by=["region", "sex"])
    assert_array_equal(table["n"], sample.groupby(["region", "sex"]).size()[table.index])
    with pytest.raises(sae.DataError, match="sample needs the column 'months'"):
        sae.direct(data, by=["region", "months"])


def test_compound_areas_cross_by_their_name_or_their_parts():
    sample, census = (table.assign(number=table["area"] % 6) for table in tables())
    data = prepared(sample, census, area=["region", "number"])
    expected = sae.direct(prepared(), by=BOTH)
    assert_allclose(sae.direct(data, by=["region / number", "sex"]), expected)
    by_parts = sae.direct(data, by=["region", "number", "sex"])
    areas = [(number + 6 * (region == "south"), sex) for region, number, sex in by_parts.index]
    assert_allclose(by_parts, expected.loc[areas])


def test_a_table_of_means_crosses_its_columns():
    means = sae.datasets.corn().means.assign(side=list("ew") * 6, band=[2] * 6 + [1] * 6)
    fit = quick(corn_data(means=means))
    table = fit.estimates("mean", by=["side", "band"])
    assert list(table.index) == [("e", 2), ("e", 1), ("w", 2), ("w", 1)]
    areas = fit.estimates("mean").set_index([means["side"], means["band"]])
    assert_allclose(table["estimate"], weighted_means(areas, ["side", "band"])[table.index])
    without_sizes = corn_data(means=means, size=None)
    assert len(sae.direct(without_sizes, by=["side", "county"])) == 12
    with pytest.raises(sae.DataError, match="population size"):
        sae.direct(without_sizes, by=["side", "band"])


@pytest.mark.parametrize(
    ("by", "message"),
    [
        ([], "list of names"),
        (["sex", "Sex"], "twice"),
        (["sex", sae.OVERALL], "list of names"),
        (["area", "target"], "Rename that column"),
        (["area", "sx"], "no column 'sx'"),
        ({"area", "sex"}, "by must be"),
    ],
)
def test_wrong_lists_are_refused(by, message):
    with pytest.raises(sae.DataError, match=message):
        fitted().estimates("mean", by=by)


def test_a_sampled_combination_that_the_census_lacks_is_refused():
    sample = tables()[0].copy()
    sample.loc[sample.index[sample["area"] == 3][0], "sex"] = "m"
    with pytest.raises(sae.DataError, match=r"\(3, 'm'\) in the sample.*census has nobody"):
        sae.direct(prepared(sample), by=BOTH)


@pytest.mark.parametrize("level", [["sex"], ["region"], ["region", "sex"], ["sex", "area"]])
def test_groups_that_cut_across_areas_add_up_to_their_benchmarks(level):
    census = tables()[1]
    truth = census.groupby(level)["income"].mean()
    direct = sae.direct(fitted().data, by=level)
    region = census.groupby("area")["region"].first()
    for benchmark, expected in ((truth, truth), (direct, direct["estimate"])):
        table = fitted().estimates("mean", by=BOTH, benchmark=benchmark)
        table = table.set_index(
            table.index.get_level_values("area").map(region).rename("region"), append=True
        )
        assert_allclose(weighted_means(table, level)[expected.index], expected, rtol=1e-9)


def test_totals_that_cut_across_areas_add_up_to_an_overall_benchmark():
    direct = sae.direct(fitted().data, "total", by=sae.OVERALL).iloc[0]
    for benchmark, sd in (("direct", direct["sd"]), (direct["estimate"], 0)):
        totals = fitted().draws("total", by=BOTH, benchmark=benchmark).sum("area")
        assert_allclose(totals.mean(), direct["estimate"])
        assert_allclose(totals.std(ddof=1), sd, atol=1e-9 * direct["estimate"])


@pytest.mark.parametrize(
    ("by", "level", "needed"),
    [
        (None, "sex", "['area', 'sex']"),
        ("sex", "region", "['sex', 'region']"),
        (sae.OVERALL, "sex", "['sex']"),
    ],
)
def test_groups_that_straddle_a_benchmarks_are_told_what_to_add(by, level, needed):
    figures = tables()[1].groupby(level)["income"].mean()
    with pytest.raises(sae.DataError) as refusal:
        fitted().estimates("mean", by=by, benchmark=figures)
    assert f"by={needed}" in str(refusal.value)


def without_record(table):
    return pd.read_csv(io.StringIO(table.to_csv()), index_col=list(range(table.index.nlevels)))


def test_levels_of_groups_are_told_from_a_level_of_targets():
    fit = fitted()
    one = fit.estimates("mean", by=BOTH)
    two = fit.estimates(["mean", "total"], by=BOTH)
    by_area = [fit.estimates("mean"), fit.estimates("total")]
    cases = [
        (one, ["mean"]),
        (one.swaplevel(), ["mean"]),
        (one.rename_axis(["District", "Sex"]), ["mean"]),
        (one.xs("f", level="sex"), ["mean"]),
        (two, ["mean", "total"]),
        (two.loc["total"], ["total"]),
        (two.xs("f", level="sex"), ["mean", "total"]),
        (two.xs("f", level="sex").rename_axis(["what", "area"]), ["mean", "total"]),
        (pd.concat({"a": one, "b": two.loc["total"]}), ["a", "b"]),
        (pd.concat(by_area, keys=["a", "b"], names=["what"]), ["a", "b"]),
    ]
    for table, names in cases:
        for known in (recognised(fit, table), recognised(fit, without_record(table))):
            assert is_indexed_by_target(known) == (len(names) > 1)
            assert list(tables_by_target(known)) == names
            assert "not run" not in set(sae.verdict(known).table["result"])
    assert not is_indexed_by_target(without_record(one))
    assert is_indexed_by_target(without_record(two))
    assert "publish" not in set(sae.publication_flags(without_record(one)))


def test_rows_of_one_sex_are_never_set_beside_direct_estimates_of_both():
    fit = fitted()
    table = fit.estimates("mean", by=BOTH)
    assert_allclose(direct_beside(fit._run, "mean", table), sae.direct(fit.data, by=BOTH))
    women = table.xs("f", level="sex")
    for rows in (women, recognised(fit, without_record(women))):
        assert direct_beside(fit._run, "mean", rows) is None
