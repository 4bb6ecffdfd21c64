import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from scipy import special

import pymc_sae as sae
from pymc_sae.formulas.response import parse_response
from tests.support import (
    corn_data,
    country_data,
    country_tables,
    from_tables,
    paper_data,
    quick,
    simulated_tables,
)

TRANSFORMS = {
    "y": lambda y: y,
    "log(y)": np.log,
    "np.log(y + 2.5)": lambda y: np.log(y + 2.5),
    "log(1 + y)": np.log1p,
    "sqrt(y)": np.sqrt,
    "boxcox(y, 0.3)": lambda y: special.boxcox(y, 0.3),
    "boxcox(y, -0.5)": lambda y: special.boxcox(y, -0.5),
    "boxcox(y + 1, lam=0)": np.log1p,
}


@pytest.mark.parametrize("text", TRANSFORMS)
@given(st.floats(0.01, 1e4))
def test_transform_with_its_inverse_and_jacobian(text, value):
    response, y, plain = parse_response(text), np.array([value]), TRANSFORMS[text]
    assert_allclose(response.forward(y), plain(y), atol=1e-12)
    assert_allclose(response.inverse(response.forward(y)), y, rtol=1e-9)
    slope = (plain(y * (1 + 1e-5)) - plain(y * (1 - 1e-5))) / (2e-5 * y)
    assert_allclose(response.log_jacobian(y), np.log(slope), atol=1e-6)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("corn_hectares", "such as"),
        ("exp(corn_hectares) ~ 1", "left side"),
        ("log(corn_hectares + soy_pixels) ~ 1", "left side"),
        ("log(corn_hectares - 80) ~ 1", r"in \d+ rows.*log\(corn_hectares \+ c\)"),
        ("corn_hectares ~ log(soy_pixels - 55)", r"undefined or infinite in 1 row.*log\(x \+ c\)"),
        ("corn_hectares ~ corn_pixels + (1 | county)", "area effect is always there"),
        ("corn_hectares ~ .", "Name the covariates"),
        ("corn_hectares ~ corn_pixels +", "Cannot read"),
        ("corn_hectares ~ corn_hectares", "both sides"),
        ("corn_hectares ~ lgo(corn_pixels)", "not a known function"),
        ("corn_hectares ~ log(a.b)", "backticks"),
        ("corn_hectares ~ log(corn_pixels)", r"no column 'log\(corn_pixels\)'"),
        ("corn_hectares ~ I(corn_pixels - corn_pixels.mean())", "cannot be replayed"),
        ("corn_hectares ~ I(corn_pixels / np.max(corn_pixels))", "cannot be replayed"),
        ("corn_hectares ~ I(corn_pixels > np.median(corn_pixels))", "cannot be replayed"),
        ("corn_hectares ~ I(corn_pixels * secret)", "no column 'secret'"),
    ],
)
def test_bad_formulas(formula, message):
    secret = 2  # noqa: F841 (the formula must not see it)
    with pytest.raises(sae.DataError, match=message):
        corn_data(formula=formula)


def test_names_with_spaces_dots_and_accents():
    corn = sae.datasets.corn()
    names = {"corn_hectares": "maïs ha", "corn_pixels": "corn.pixels", "soy_pixels": "soy (px)"}
    tables = (table.rename(columns=names) for table in (corn.sample, corn.means))
    data = corn_data(*tables, formula="`maïs ha` ~ corn.pixels + scale(`soy (px)`)")
    assert_allclose(quick(data).estimates(), quick(paper_data("corn")).estimates(), rtol=1e-9)


@pytest.mark.parametrize(
    "term",
    [
        "scale(schooling)",
        "poly(schooling, 2)",
        "bs(schooling, df=4)",
        "C(members > 3) * sqrt(schooling)",
        "cr(schooling, df=3) - 1",
    ],
)
def test_the_samples_constants_are_replayed_on_the_census(term):
    sample, census = country_tables()
    data = country_data(formula=f"income ~ {term}")
    rows = data._survey.census.decoder.x(census)[data._survey.census.links.position]
    assert_allclose(rows, data._survey.units.x, atol=1e-12)
    assert len(census) > len(sample)


@pytest.mark.parametrize(
    "convert",
    [
        lambda s: pd.Categorical(s, ["town", "unused", "farm", "city"]),
        lambda s: s.astype("string[pyarrow]"),
        lambda s: s.astype("string[python]"),
        lambda s: s.astype(object),
    ],
)
def test_categories_are_encoded_by_value(convert):
    sample, census = (
        t.assign(place=np.array(["town", "city", "farm"])[t["members"] % 3])
        for t in country_tables()
    )
    data = country_data(
        sample.assign(place=convert(sample["place"]), urban=sample["urban"] == 1),
        census,
        "income ~ place + urban",
    )
    assert data.coefs == ("Intercept", "place[T.farm]", "place[T.town]", "urban")
    shares = pd.get_dummies(census["place"])[["farm", "town"]].groupby(census["district"]).mean()
    assert_allclose(data._survey.areas.means[:, 1:3], shares)


def test_a_category_that_is_numeric_in_the_census_is_not_copied_through():
    sample, census = (t.assign(band=t["members"].clip(upper=3)) for t in country_tables())
    data = country_data(sample.astype({"band": "category"}), census, "income ~ band")
    assert_array_equal(
        data._survey.areas.means,
        country_data(sample, census, "income ~ C(band)")._survey.areas.means,
    )


def test_an_area_level_category_is_encoded_from_the_means_table():
    sample, means = (
        t.assign(zone=np.where(t["area"] % 2, "hill", "coast")) for t in simulated_tables()
    )
    assert_array_equal(
        from_tables(sample, means, "y ~ x + zone")._survey.areas.means[:, 2], means["area"] % 2
    )
    with pytest.raises(sae.DataError, match="disagree"):
        from_tables(sample, means.assign(zone="hill"), "y ~ x + zone")


def test_an_id_used_as_a_covariate_is_refused_at_once():
    sample, means = simulated_tables(m=100, n=200)
    with pytest.raises(sae.DataError, match="limit is 500.*'id' has 20,000 categories"):
        from_tables(sample.assign(id="u" + sample.index.astype(str)), means, "y ~ id")


@pytest.mark.parametrize(
    "right",
    ["1", "members + urban", "0 + urban + members", "`1` + `log(x)`", "2:members", "members:urban"],
)
def test_plain_columns_are_encoded_in_the_census_as_in_the_sample(right):
    sample = country_tables()[0]
    sample = sample.assign(**{"1": sample["members"] ** 2, "log(x)": -sample["urban"]})
    survey = country_data(sample, sample, f"income ~ {right}")._survey
    by_area = pd.DataFrame(survey.units.x).groupby(survey.units.area).mean()
    assert_allclose(survey.areas.means, by_area)
