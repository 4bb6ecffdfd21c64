"""`Fit.importance`, against closed forms and known truths."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.formulas.mentions import mentioned_columns
from tests import area_tables, discrete_fits, features, panels
from tests.support import corn_data, paper_fit, quick


def test_a_line_gives_the_standardised_coefficient():
    fit, sample = paper_fit(), sae.datasets.corn().sample
    table = fit.importance(ci_prob=0.8)
    assert list(table.index) == ["corn_pixels", "soy_pixels"]
    for name, row in table.iterrows():
        slopes = fit.idata["posterior"]["beta"].sel(coef=name).to_numpy()
        sizes = np.abs(slopes) * sample[name].std() / sample["corn_hectares"].std()
        assert_allclose(row, np.quantile(sizes, [0.5, 0.1, 0.9]))


def test_a_curve_with_no_slope_comes_first():
    people, rng = features.population(m=40, n=20, wide=0), np.random.default_rng(0)
    census = people.census.assign(idle=rng.normal(size=len(people.census)))
    sample = census.loc[people.sample.index]
    curve = 2 * np.cos(sample["a"])
    sample = sample.assign(y=30 + curve + 0.4 * sample["b"] + rng.normal(size=len(sample)))
    data = sae.prepare("y ~ idle + b + a", sample, area="area", census=census.drop(columns="y"))
    table = features.fitted(data, "auto").importance(ci_prob=0.999)
    assert list(table.index) == ["a", "b", "idle"]
    for name, part in {"a": curve, "b": 0.4 * sample["b"]}.items():
        assert table.loc[name, "lower"] < part.std() / sample["y"].std() < table.loc[name, "upper"]
    assert table.loc["idle", "upper"] < table.loc["b", "lower"]


def test_a_product_does_not_depend_on_its_factors_origins():
    people = features.population("interactions")
    tables = []
    for origin in (0, 100):
        moved = [table.assign(a=table["a"] + origin) for table in people]
        data = features.Population(*moved).prepared("y ~ a * b")
        tables.append(quick(data).importance())
    assert_allclose(*tables, rtol=1e-6)


@pytest.mark.parametrize(
    ("make", "covariates"),
    [
        (lambda: discrete_fits.fitted("categories"), {"age", "sex"}),
        (lambda: discrete_fits.fitted("hurdle"), {"age", "sex"}),
        (lambda: discrete_fits.fitted("binary"), {"age", "sex"}),
        (lambda: area_tables.usual_fit("positive"), {"x0", "x1"}),
        (panels.area_fit, {"x"}),
        (lambda: quick(corn_data(formula="corn_hectares ~ 1")), set()),
    ],
)
def test_every_kind_of_model_has_a_row_for_each_covariate(make, covariates):
    table = make().importance()
    assert sorted(table.index) == sorted(covariates)
    assert table["importance"].is_monotonic_decreasing
    assert ((table["lower"] > 0) & (table["lower"] < table["upper"]) & (table["upper"] < 2)).all()


def test_an_areas_own_slope_counts_for_its_column():
    people = features.population("area_slope")
    plain = features.fitted(people.prepared(), "dg").importance()
    sloped = features.fitted(people.prepared(), "dg", terms=[features.TERMS["area_slope"]])
    assert sloped.importance().loc["a", "lower"] > plain.loc["a", "importance"]


@pytest.mark.parametrize(
    ("name", "expected"),
    [
        ("age group[T.age]", ["age group"]),
        ("C(`age group`)[T.2]:age", ["age", "age group"]),
        ("log(age + 1)", ["age"]),
        ("np.log(log)", ["log"]),
        ("wage", []),
    ],
)
def test_the_columns_in_a_coefficients_name(name, expected):
    assert mentioned_columns(name, ["age", "age group", "log"]) == expected
