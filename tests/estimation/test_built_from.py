"""Tables of several levels that are built from the same groups agree exactly."""

import numpy as np
import pytest
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_sae as sae
from tests import panels
from tests.support import VERDICT_ASIDE, country_data, country_fit, country_tables, quick

pytestmark = VERDICT_ASIDE
RATE = "poverty_rate(9000)"


def added_up(table, groups):
    return (table["estimate"] * table["N"]).groupby(groups).sum() / table["N"].groupby(groups).sum()


def test_medians_of_a_long_tail_add_up():
    fit, options = country_fit(), {"max_draws": 200, "built_from": "district"}
    province = country_tables()[1].groupby("district")["province"].first()
    districts = fit.estimates("mean", **options)
    assert_frame_equal(districts, fit.estimates("mean", max_draws=200))
    expected = added_up(districts, province)
    separately = fit.estimates("mean", by="province", max_draws=200)
    assert not np.allclose(separately["estimate"][expected.index], expected, rtol=1e-4)

    table = fit.estimates(["mean", "total", "gini"], by="province", **options)
    assert_allclose(table.loc["mean", "estimate"][expected.index], expected, rtol=1e-12)
    means = table.loc["mean"]
    assert_allclose(table.loc["total", "estimate"], means["estimate"] * means["N"], rtol=1e-12)
    assert_allclose(means[["median", "lower", "upper"]], separately[["median", "lower", "upper"]])
    overall = np.average(districts["estimate"], weights=districts["N"])
    for each in (districts, table):
        assert each.attrs["overall"]["mean"]["estimate"] == pytest.approx(overall, rel=1e-12)


def test_groups_that_cut_across_a_benchmarks_regions():
    fit = country_fit("dg")
    direct = sae.direct(country_data(), RATE, by="province")
    options = {"benchmark": direct, "max_draws": 200, "built_from": ["district", "urban"]}
    cells = fit.estimates(RATE, by=["district", "urban"], **options)
    for column in ("district", "urban"):
        table = fit.estimates(RATE, by=column, **options)
        expected = added_up(cells, cells.index.get_level_values(column))
        assert_allclose(table["estimate"][expected.index], expected, rtol=1e-12)
    assert_allclose(fit.estimates(RATE, by="province", **options)["estimate"], direct["estimate"])


def test_each_period_adds_up_by_itself():
    sample, census = panels.unit_panel()
    sample["y"] = np.exp(sample["y"] / 4)
    fit = quick(panels.prepared_units(sample, census, "log(y) ~ x"), "gdm")
    options = {"max_draws": 200, "built_from": "area"}
    areas = fit.estimates("mean", **options)
    expected = added_up(areas, areas.index.get_level_values("year"))
    assert_allclose(fit.estimates("mean", by=sae.OVERALL, **options)["estimate"], expected)
    assert_allclose(list(areas.attrs["overall"]["mean"]["estimate"].values()), expected)
    assert_allclose(fit.changes("mean", by=sae.OVERALL, **options)["end"], expected.iloc[-1])


def test_parts_must_lie_within_the_groups():
    with pytest.raises(sae.DataError, match="by 'district' cannot be built from 'province'"):
        country_fit("dg").estimates(RATE, built_from="province")
