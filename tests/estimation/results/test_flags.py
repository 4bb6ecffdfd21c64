"""The rule of width flags a rate by its interval, and leaves every other flag as it was."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_sae as sae
from pymc_sae.estimation.results.record import TableRecord
from tests import area_tables, discrete_fits
from tests.support import VERDICT_ASIDE, country_data, country_fit

pytestmark = VERDICT_ASIDE


def rates(*rows):
    table = pd.DataFrame(rows, columns=["estimate", "lower", "upper"]).assign(n=10)
    table["sd"] = (table["upper"] - table["lower"]) / 3.29
    table["cv"] = table["sd"] / table["estimate"]
    return TableRecord(findings=()).attach(table)


def by_hand(table, caution=0.15, suppress=0.30, whole=1):
    width = (table["upper"] - table["lower"]) / whole
    return list(
        np.where(width > suppress, "suppress", np.where(width > caution, "caution", "publish"))
    )


def test_a_small_rate_is_published_and_a_vague_large_one_is_not():
    table = rates((0.034, 0.008, 0.068), (0.715, 0.52, 0.88), (0.4, 0.3, 0.5))
    assert list(sae.publication_flags(table)) == ["suppress", "publish", "publish"]
    assert list(sae.publication_flags(table, rule="width")) == ["publish", "suppress", "caution"]


@given(st.floats(0.01, 0.99), st.floats(0.01, 0.99))
def test_a_rate_and_its_complement_get_one_flag(rate, reach):
    lower, upper = rate * (1 - reach), rate + (1 - rate) * reach
    if np.isclose(upper - lower, [0.15, 0.3]).any():
        return
    table = rates((rate, lower, upper), (1 - rate, 1 - upper, 1 - lower))
    assert sae.publication_flags(table, rule="width").nunique() == 1


@pytest.mark.parametrize(
    ("limits", "expected"),
    [
        ({}, (0.15, 0.3)),
        ({"caution": 0.05, "suppress": 0.12}, (0.05, 0.12)),
        ({"caution": 5, "suppress": 12}, (0.05, 0.12)),
        ({"caution": 0.165}, (0.165, 0.3)),  # as the CV's default is
    ],
)
def test_only_rates_go_by_width(limits, expected):
    table = sae.direct(country_data(), ["poverty_rate(9000)", "mean", "gini"]).dropna()
    flags = sae.publication_flags(table, rule="width", **limits)
    assert list(flags["poverty_rate(9000)"]) == by_hand(table.loc["poverty_rate(9000)"], *expected)
    others = ["mean", "gini"]
    assert flags[others].equals(sae.publication_flags(table)[others])


def test_the_means_of_two_values_and_of_percentages_are_rates():
    table = sae.direct(discrete_fits.prepared("binary")).dropna()
    assert list(sae.publication_flags(table, rule="width")) == by_hand(table)
    areas = area_tables.usual_table("rate").dropna()
    percent = areas.assign(y=100 * areas["y"], se=100 * areas["se"])
    table = sae.direct(area_tables.prepared(percent, kind="rate")).dropna()
    assert list(sae.publication_flags(table, rule="width")) == by_hand(table, whole=100)


def test_limits_that_would_go_unused_or_make_no_sense():
    means = country_fit("dg").estimates("mean", max_draws=200)
    with pytest.warns(sae.DataWarning, match="No target is a rate"):
        sae.publication_flags(means, rule="width", caution=0.1)
    with pytest.raises(sae.DataError, match="width thresholds need"):
        sae.publication_flags(means, rule="width", caution=40)
    with pytest.raises(sae.DataError, match="rule"):
        sae.publication_flags(means, rule="wide")


def test_a_table_that_an_earlier_release_wrote_knows_its_rates():
    table = sae.direct(country_data(), "poverty_rate(9000)").dropna()
    del table.attrs["rates"]
    assert list(sae.publication_flags(table, rule="width")) == by_hand(table)
