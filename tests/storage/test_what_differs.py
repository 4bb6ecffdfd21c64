"""Data that are not those of a saved fit are refused, and the message says how they differ."""

import pytest

import pymc_sae as sae
from tests import area_tables
from tests.support import country_data, country_fit, country_tables


@pytest.fixture(scope="module")
def saved(tmp_path_factory):
    folder = tmp_path_factory.mktemp("saved")
    country_fit("dg").save(folder / "fit.nc")
    country_fit("dg").save(folder / "public.nc", microdata=False)
    return folder


def refusal(path, data):
    with pytest.raises(sae.DataError, match="These data differ") as caught:
        sae.load(path, data=data)
    return str(caught.value)


def one_more(table, column, row):
    table.loc[row, column] += 1
    return table


@pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")
@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda s, c: country_data(weights=None), "weights= was 'weight', and is not given."),
        (lambda s, c: country_data(unit=None), "unit= was 'household', and is not given."),
        (lambda s, c: country_data(formula="log(income) ~ urban"), "The formula was"),
        (lambda s, c: country_data(one_more(s, "income", 7)), "'income' differs in 1 row (7)."),
        (lambda s, c: country_data(one_more(s, "weight", 3)), "survey weight differs in 1 row (3)"),
        (lambda s, c: country_data(s[::-1]), "The sample's rows are in another order."),
        (lambda s, c: country_data(s[1:]), "The sample size differs in 1 area"),
        (lambda s, c: country_data(s, one_more(c, "members", 0)), "mean of 'members' differs in 1"),
        (lambda s, c: country_data(s, c[1:]), "The population size differs in 1 area ('D01')"),
        (lambda s, c: country_data(s, c[::-1]), "The areas are in another order."),
    ],
)
def test_each_kind_of_difference_is_named(saved, change, expected):
    assert expected in refusal(saved / "fit.nc", change(*country_tables()))


def test_only_what_differs_is_named(saved):
    message = refusal(saved / "fit.nc", country_data(one_more(country_tables()[0], "income", 7)))
    assert not any(word in message for word in ("census", "weight", "area", "schooling"))


def test_without_microdata_the_table_is_named(saved):
    data = country_data(one_more(country_tables()[0], "income", 7))
    assert "The sample (in memory) has changed." in refusal(saved / "public.nc", data)


def test_a_table_of_direct_estimates(tmp_path):
    area_tables.usual_fit("any", "fh").save(tmp_path / "fit.nc")
    changed = area_tables.prepared(one_more(area_tables.usual_table("any"), "se", 20))
    assert "The standard error differs in 1 area ('a20')." in refusal(tmp_path / "fit.nc", changed)
    assert "is of direct estimates by area" in refusal(tmp_path / "fit.nc", country_data())
