"""What the estimates are taken to be, and the tables that can be read but draw a warning.

Any warning fails a test, so each sound table here is also a test that there is none.
"""

import numpy as np
import pandas as pd
import pytest

import pymc_sae as sae
from pymc_sae.data.prepared import survey_of
from tests.area_tables import KINDS, prepared, simulated_areas

every_kind = pytest.mark.parametrize("kind", KINDS)
with_and_without_n = pytest.mark.parametrize("n", ["n", None])


def times(table, factor):
    return table.assign(y=factor * table["y"], se=factor * table["se"])


def bounds(table, formula=None, **options):
    return survey_of(prepared(table, formula, **options)).bounds


@with_and_without_n
@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize(
    ("kind", "factor", "expected"),
    [
        ("rate", 1, (0, 1)),
        ("positive", 1, (0, np.inf)),
        ("positive", 0.1, (0, np.inf)),  # under 100, like percentages
        ("positive", 1e-12, (0, np.inf)),  # under 1, like rates
        ("any", 1, (-np.inf, np.inf)),
    ],
)
def test_the_kind_is_guessed_from_the_values(kind, factor, expected, seed, n):
    assert bounds(times(simulated_areas(kind, seed=seed), factor), n=n) == expected


@pytest.mark.parametrize("log_odds", [-3, -1, 0, 2])
def test_percentages_are_known_by_their_errors(log_odds):
    assert bounds(times(simulated_areas("rate", log_odds=log_odds), 100)) == (0, 100)


@pytest.mark.parametrize("name", ["poor_pct", "Percent poor", "poor (%)"])
def test_percentages_are_known_by_their_name(name):
    table = times(simulated_areas("rate", log_odds=-3), 100).rename(columns={"y": name})
    assert bounds(table, f"`{name}` ~ x0", n=None) == (0, 100)


def test_the_user_overrules_the_guess():
    rates = simulated_areas("rate")
    assert bounds(rates, kind="positive") == (0, np.inf)
    assert bounds(rates, kind="any") == (-np.inf, np.inf)
    assert bounds(times(rates, 100), kind="rate", n=None) == (0, 100)


@every_kind
@with_and_without_n
@pytest.mark.parametrize("seed", range(3))
def test_a_variance_given_as_a_standard_error_draws_a_warning(kind, n, seed):
    table = simulated_areas(kind, seed=seed)
    if kind == "any":  # without n, only errors far from 1 can be told from their squares
        table = times(table, 0.5)
    with pytest.warns(sae.DataWarning, match="It may hold variances. If so, give it as variance="):
        prepared(table.assign(se=table["se"] ** 2), n=n)


@pytest.mark.parametrize("kind", ["rate", "any"])
def test_a_standard_error_given_as_a_variance_draws_a_warning(kind):
    table = simulated_areas(kind).rename(columns={"se": "error"})
    if kind == "any":
        table[["y", "error"]] /= 100
    table["n"] *= 1 if kind == "any" else 10
    table["error"] /= 1 if kind == "any" else np.sqrt(10)
    with pytest.warns(sae.DataWarning, match="It may hold standard errors"):
        prepared(table, se=None, variance="error")


@pytest.mark.parametrize(
    ("name", "meaning"),
    [("vardir", "variances"), ("MOE_90", "margins of error"), ("cv", "relative errors")],
)
def test_a_column_named_as_something_else_draws_a_warning(name, meaning):
    with pytest.warns(sae.DataWarning, match=f"its name suggests {meaning}"):
        prepared(simulated_areas("rate").rename(columns={"se": name}), se=name)


@pytest.mark.parametrize(("estimates", "errors"), [(100, 1), (1, 100)])
def test_percentages_beside_proportions_draw_a_warning(estimates, errors):
    table = simulated_areas("rate")
    with pytest.warns(sae.DataWarning, match="in the estimates' units"):
        prepared(table.assign(y=estimates * table["y"], se=errors * table["se"]), kind="rate")


@pytest.mark.parametrize(
    ("label", "options"),
    [
        ("Total", {"n": None, "size": None}),
        ("Ruritania", {"n": None}),
        ("Ruritania", {"size": None}),
    ],
)
def test_a_row_of_totals_draws_a_warning(label, options):
    table = simulated_areas("positive")
    totals = {"area": label, "y": 110, "se": 2, "x0": 0, "x1": 0, **table[["n", "N"]].sum()}
    with pytest.warns(sae.DataWarning, match=f"'{label}'.* looks like a row of totals"):
        prepared(pd.concat([table, pd.DataFrame([totals])]), **options)


def test_totals_in_place_of_means_draw_a_warning():
    table = simulated_areas("positive")
    table["N"] = np.geomspace(100, 100_000, len(table)).round()
    prepared(table)
    with pytest.warns(sae.DataWarning, match="grow in proportion to the areas' sizes"):
        prepared(times(table, table["N"]))


def test_rates_with_no_errors_count_as_simple_random_samples():
    with pytest.warns(sae.DataWarning, match="simple random samples"):
        prepared(simulated_areas("rate").assign(se=np.nan))
