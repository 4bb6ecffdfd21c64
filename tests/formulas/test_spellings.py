"""Each function that the manual lists, and formulas as users of R write them."""

import re

import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.interpolate import BSpline, CubicSpline

import pymc_sae as sae
from pymc_sae.formulas.functions import FUNCTIONS
from tests.support import ROOT
from tests.tables.households import coded_tables, prepared

SAMPLE, CENSUS = (table.assign(x=table["x"] + 2) for table in coded_tables())
SAMPLE = SAMPLE[SAMPLE["x"].between(3, 13)]
X, SAMPLED = CENSUS["x"].to_numpy(), SAMPLE["x"].to_numpy()
DUMMIES = [CENSUS["tenure"] == 2, CENSUS["tenure"] == 3]


def knots(count):
    return np.quantile(np.unique(SAMPLED), np.linspace(0, 1, count))


def natural_spline(count):
    curve, inside = CubicSpline(knots(count), np.eye(count), bc_type="natural"), X.clip(*knots(2))
    return (curve(inside) + (X - inside)[:, None] * curve(inside, 1)).T[1:]


def cyclic_spline(count):
    values = np.eye(count - 1)[[*range(count - 1), 0]]
    return CubicSpline(knots(count), values, bc_type="periodic")(X).T[1:]


def b_spline():
    ends = [SAMPLED.min()] * 4 + [np.median(SAMPLED)] + [SAMPLED.max()] * 4
    return BSpline(ends, np.eye(5), 3)(X).T[1:]


# What each term's columns span in the census, with the intercept.
SPANS = {
    **dict.fromkeys(["Q('x')", "center(x)", "scale(x)", "standardize(x)"], [X]),
    **dict.fromkeys(["I(x**2)", "I(x^2)", "{x ^ 2}", "I(-x^2 + 1)"], [X**2]),
    **dict.fromkeys(["log(x)", "log2(x)", "log10(x)", "np.log(x)"], [np.log(X)]),
    **dict.fromkeys(["C(tenure)", "C(tenure, Treatment(2))", "C(tenure, contr.sum)"], DUMMIES),
    **{f"C(tenure, {own})": DUMMIES for own in ("Sum", "Poly", "Helmert", "contrasts=Diff")},
    **dict.fromkeys(["cr(x, df=3)", "cs(x, df=3)"], natural_spline(4)),
    "cc(x, df=3)": cyclic_spline(5),
    "bs(x, df=4)": b_spline(),
    "poly(x, 2)": [X, X**2],
    "exp(x / 9)": [np.exp(X / 9)],
    "sqrt(x)": [np.sqrt(X)],
    "abs(x - 7)": [np.abs(X - 7)],
    "log1p(x)": [np.log1p(X)],
    "I(x^children)": [X ** CENSUS["children"]],
    "I((x > 7) ^ (children > 1))": [(X > 7) ^ (CENSUS["children"] > 1)],
    "(x + children)^2": [X, CENSUS["children"], X * CENSUS["children"]],
    "np.where(x > 5, x, 0) + np.minimum(x, 10)": [X * (X > 5), X.clip(None, 10)],
    "C(np.digitize(x, [5, 9]))": [X >= 5, X >= 9],
    "I(children.isin([1, 2]))": [CENSUS["children"].isin([1, 2])],
}


@pytest.mark.parametrize("term", SPANS)
def test_a_term_serves_a_census_wider_than_the_sample(term):
    survey = prepared(SAMPLE, CENSUS, f"y ~ {term}", unit="id")._survey
    rows, expected = survey.census.decoder.x(CENSUS), np.column_stack([X**0, *SPANS[term]])
    change = np.linalg.lstsq(survey.units.x, expected[survey.census.links.position])[0]
    assert rows.shape == expected.shape
    assert_allclose(rows @ change, expected, atol=1e-9)


def test_every_function_is_in_the_manual_and_has_a_case():
    manual = (ROOT / "docs" / "files.md").read_text(encoding="utf-8")
    assert set(FUNCTIONS) <= set(re.findall(r"\w+", " ".join(SPANS)))
    assert set(FUNCTIONS) <= set(re.findall(r"`(\w+)[`(]", manual))
    assert X.min() < SAMPLED.min() < SAMPLED.max() < X.max()


@pytest.mark.parametrize(
    ("right", "ours"),
    [
        *((right, "I(x**2)") for right in ("x + x**2", "x^2", "(x - 1)^2", "x*x", "x + x:x")),
        ("log(x) ^ 2", "I(log(x)**2)"),
        ("`x 2`^2", "I(`x 2`**2)"),
        ("factor(tenure)", "C(x)"),
        ("x + as.factor(tenure)", "C(x)"),
        ("relevel(tenure, ref=2)", "Treatment("),
        ("splines::ns(x, 3)", "cr(x, df=3)"),
        ("s(x)", "Smooth"),
        ("ifelse(x > 1, 1, 0)", "np.where"),
        ("I(tenure %in% c(1, 2))", "isin"),
        ("poly(x, 2, raw=TRUE)", "True or False"),
        ("log(x, base=2)", "log2(x)"),
        ("C(tenure, sum)", "C(x, Sum)"),
    ],
)
def test_rs_spelling_gets_ours(right, ours):
    with pytest.raises(sae.DataError, match=re.escape(ours)):
        prepared(SAMPLE, CENSUS, f"y ~ {right}")


def test_a_power_has_its_mean_under_either_spelling():
    means = CENSUS.assign(square=X**2).groupby("area")["square"].mean()
    for name in ("I(x^2)", "I(x**2)"):
        data = sae.prepare("y ~ I(x^2)", SAMPLE, area="area", means=means.to_frame(name))
        assert_allclose(data._survey.areas.means[:, 1], means)


NAMES = st.sampled_from(["x 2", "x-2", "x.2", "x_2", "x 22", "e", "class", "o'x", "s(x)", "x^2"])


@given(st.lists(NAMES, min_size=2, max_size=2, unique=True))
@example(["x 2", "x-2"])
@example(["x 22", "x 2"])
@settings(max_examples=4)
def test_columns_with_similar_names_are_told_apart(names):
    def means(first, second):
        tables = (t.rename(columns={"x": first, "children": second}) for t in (SAMPLE, CENSUS))
        terms = [f"scale(`{first}`)", f"scale(`{second}`)", f"I(`{first}` * exp(`{second}`))"]
        data = prepared(*tables, f"y ~ {' + '.join(terms)}")
        assert list(data.coefs[1:]) == terms
        return data._survey.areas.means

    assert_allclose(means(*names), means("a", "b"))


@pytest.mark.parametrize("name", ["0", "1", "2", "-1", "1.0", "."])
@pytest.mark.parametrize("right", ["{}", "{} + members", "members * {}", "{} + log({})", "0 + {}"])
@pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")
def test_a_column_named_like_the_formulas_own_signs_keeps_its_coefficients(name, right):
    def survey(column):
        sample, census = (
            table.assign(**{column: np.abs(table["x"]) + 1, "members": table.index % 5})
            for table in (SAMPLE, CENSUS)
        )
        formula = "y ~ " + right.replace("{}", f"`{column}`")
        return sae.prepare(formula, sample, area="area", census=census)._survey

    odd, plain = survey(name), survey("plain")
    assert_allclose(odd.units.x, plain.units.x)
    assert_allclose(odd.areas.means, plain.areas.means)
    assert not any("_sae_" in coef for coef in odd.coefs)


@pytest.mark.parametrize(("name", "other"), [("Intercept", "x"), ("log(x)", "log(x)")])
def test_a_column_named_like_another_coefficient_is_refused(name, other):
    table = SAMPLE.assign(**{name: SAMPLE["x"] ** 2})
    with pytest.raises(sae.DataError, match="Rename"):
        sae.prepare(f"y ~ `{name}` + {other}", table, area="area", census=table)
