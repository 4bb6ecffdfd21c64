"""A table of direct estimates, as statistical offices publish it."""

import numpy as np
import pandas as pd
import polars as pl
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from pandas.testing import assert_frame_equal

import pymc_sae as sae
from pymc_sae.data.prepared import survey_of
from tests.area_tables import prepared, simulated_areas, usual_table

RATES = simulated_areas("rate", m=30, unsampled=2)


def read_back(table, formula="y ~ x0 + x1", **options):
    return sae.direct(prepared(table, formula, **options))


def assert_reads_as(found, table, factor=1):
    assert list(found.index) == list(table["area"])
    assert_allclose(found["estimate"], factor * table["y"])
    assert_allclose(found["sd"], factor * table["se"])


def changed(table=RATES, row=3, **values):
    table = table.astype(dict.fromkeys(values, object))
    table.loc[row, list(values)] = list(values.values())
    return table


def as_percentages(values, decimal="."):
    return ["" if np.isnan(v) else f"{100 * v:.9f} %".replace(".", decimal) for v in values]


WRITERS = {
    "a.csv": lambda table, path: table.to_csv(path, index=False),
    "european.csv": lambda table, path: table.to_csv(path, sep=";", decimal=",", index=False),
    "a.csv.gz": lambda table, path: table.to_csv(path, index=False),
    "a.xlsx": lambda table, path: table.to_excel(path, index=False),
    "a.parquet": lambda table, path: table.to_parquet(path),
    "a.dta": lambda table, path: table.to_stata(path, write_index=False),
}


@pytest.mark.parametrize("name", WRITERS)
def test_every_file_gives_the_same_figures(name, tmp_path):
    WRITERS[name](RATES, tmp_path / name)
    assert_reads_as(read_back(tmp_path / name), RATES)


def test_tables_in_memory_are_read_and_not_changed():
    table = usual_table("positive")
    before = table.copy()
    for given_table in (table, table.set_index("area"), pl.from_pandas(table)):
        assert_reads_as(read_back(given_table), table)
    assert_frame_equal(table, before)


def test_variances_may_stand_for_standard_errors():
    table = RATES.assign(v=RATES["se"] ** 2)
    assert_reads_as(read_back(table, se=None, variance="v"), RATES)


def test_two_columns_may_name_an_area():
    table = RATES.assign(number=np.arange(30) // 3)
    assert_allclose(read_back(table, area=["region", "number"])["estimate"], RATES["y"])


def test_the_table_of_direct_is_such_a_table():
    country = sae.datasets.clustered_country()
    means = country.census.groupby("district")[["schooling"]].mean()
    means["N"] = country.census.groupby("district").size()
    design = {"weights": "weight", "cluster": "village", "size": "N"}
    units = sae.prepare("income ~ 1", country.sample, area="district", means=means, **design)
    table = sae.direct(units)
    columns = {"se": "sd", "n": "n", "clusters": "clusters", "size": "N"}
    joined = table.join(means["schooling"])
    data = sae.prepare_areas("estimate ~ schooling", joined, area="district", **columns)
    assert_allclose(sae.direct(data)[["estimate", "sd", "n"]], table[["estimate", "sd", "n"]])
    villages = country.sample.groupby("district")["village"].nunique()
    assert_allclose(survey_of(data).area_table.clusters, villages.reindex(table.index).fillna(0))


@pytest.mark.parametrize(("separator", "decimal"), [(",", "."), (";", ",")])
def test_percent_signs_make_percentages(separator, decimal, tmp_path):
    table = RATES.assign(**{name: as_percentages(RATES[name], decimal) for name in ("y", "se")})
    table.to_csv(tmp_path / "a.csv", sep=separator, decimal=decimal, index=False)
    data = prepared(tmp_path / "a.csv", "y ~ x0")
    assert_reads_as(sae.direct(data), RATES, 100)
    assert "percentages" in repr(data)


@pytest.mark.parametrize("mark", ["*", "..", "-", "(D)", "x", "[c]", "suppressed", "n.p.", "—"])
def test_a_suppressed_cell_is_an_unsampled_area(mark):
    with pytest.warns(sae.DataWarning, match="in place of an estimate in 1 area"):
        found = read_back(changed(y=mark, se=mark))
    assert_reads_as(found, changed(y=np.nan, se=np.nan).infer_objects())
    assert found["n"].iloc[3] == 0


@pytest.mark.parametrize("flagged", ["0.25*", "0.25 E", "0.25†", "0.25 (u)"])
def test_a_flag_beside_a_number_leaves_the_number(flagged):
    assert read_back(changed(y=flagged))["estimate"].iloc[3] == 0.25


@given(
    st.lists(st.floats(0.01, 99.99).map(lambda v: round(v, 2)), min_size=4, max_size=4),
    st.sampled_from(["{}%", "{} %", " {}%*", "{}% E"]),
)
def test_any_printed_percentage_is_read_exactly(values, form):
    table = pd.DataFrame({"area": list("abcd"), "y": [form.format(v) for v in values], "se": 3.0})
    assert list(read_back(table, "y ~ 1", n=None, size=None)["estimate"]) == values


@pytest.mark.parametrize("se", [0.0, np.nan])
def test_an_estimate_without_a_usable_error_is_kept(se):
    found = read_back(changed(y=0.0, se=se))
    assert found["estimate"].iloc[3] == 0
    assert found["n"].iloc[3] == RATES["n"][3]


def test_a_zero_from_no_units_is_no_estimate():
    with pytest.warns(sae.DataWarning, match="'a3' has an estimate of 0 from no sampled"):
        assert np.isnan(read_back(changed(y=0.0, se=0.0, n=0))["estimate"].iloc[3])


BAD_TABLES = {
    "a word for an estimate": (changed(y="about 0.2"), {}, "'y'.*about 0.2"),
    "an infinite estimate": (changed(y=np.inf), {}, "'y'.* infinite for area 'a3'"),
    "a negative error": (changed(se=-0.1), {}, "'se'.* negative or infinite for area 'a3'"),
    "a margin": (changed(se="±0.1"), {}, "margins of error"),
    "one percent sign": (changed(y="25%"), {}, "has percent signs, but none"),
    "no units": (changed(y=0.3, n=0), {}, "'n'.* under 1.*'a3'"),
    "more units than people": (changed(N=2), {}, "more sampled units than the population"),
    "no size": (changed(N=np.nan), {}, "'N'.* must be positive.*'a3'"),
    "more clusters than units": (RATES.assign(c=50), {"clusters": "c"}, "more clusters than"),
    "no covariate": (changed(row=29, x0=np.nan), {}, "'x0'.* missing or infinite for area 'a29'"),
    "a repeated area": (changed(area="a4"), {}, "'a4'"),
    "no area": (changed(area=None), {}, "'area'"),
    "two estimates": (RATES[:2], {}, "at least 3"),
    "a misspelt column": (RATES, {"se": "SEE"}, "SEE"),
    "no errors named": (RATES, {"se": None}, "either se="),
    "both errors named": (RATES, {"variance": "se"}, "either se="),
    "estimates as errors": (RATES, {"se": "y"}, "holds the estimates"),
    "no errors at all": (RATES.assign(se=0.0), {"n": None}, "precision is not known"),
    "a copied covariate": (RATES.assign(x1=2 * RATES["x0"]), {}, "x1"),
    "an unknown kind": (RATES, {"kind": "share"}, "kind"),
    "a code among rates": (changed(y=-9.0), {"kind": "rate"}, r"'a3' \(-9"),
    "a stray proportion": (changed(y=1.2), {"kind": "rate"}, "between 0 and 1,"),
    "a negative positive": (changed(y=-1.0), {"kind": "positive"}, "0 or more"),
}


@pytest.mark.parametrize("case", BAD_TABLES)
def test_bad_input_names_its_cause(case):
    table, options, message = BAD_TABLES[case]
    with pytest.raises(sae.DataError, match=message):
        prepared(table, "y ~ x0 + x1", **options)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("log(y) ~ x0", "'a3'"),
        ("logit(y) ~ x0", "0 or 1 in .*'a3'"),
        ("y ~ x0 + area", "names the areas"),
    ],
)
def test_a_formula_that_the_table_cannot_serve_is_refused(formula, message):
    with pytest.raises(sae.DataError, match=message):
        prepared(changed(y=0.0), formula)


def test_the_scales_of_rates_are_not_for_units():
    corn = sae.datasets.corn()
    with pytest.raises(sae.DataError, match="logit"):
        sae.prepare("logit(corn_hectares) ~ 1", corn.sample, area="county", means=corn.means)
