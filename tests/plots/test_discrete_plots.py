"""Plots of a yes or no, a count and categories, and of tables by several columns."""

import io

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from tests.discrete_fits import LABELS, UNEMPLOYMENT, fitted
from tests.support import COVARIATES_ASIDE, VERDICT_ASIDE, paper_fit

pytestmark = [VERDICT_ASIDE, COVARIATES_ASIDE]
BY = ["area", "sex"]


def drawn(figure):
    """Text such as $^$ raises here, if it is taken for mathematics."""
    figure.savefig(io.BytesIO(), format="png", dpi=20)
    return figure


@pytest.fixture
def squares():
    geopandas = pytest.importorskip("geopandas")
    boxes = [f"POLYGON(({k} 0, {k + 1} 0, {k + 1} 1, {k} 1, {k} 0))" for k in range(12)]
    shapes = geopandas.GeoSeries.from_wkt(boxes)
    return geopandas.GeoDataFrame({"area": range(11, -1, -1)}, geometry=shapes)


@pytest.mark.parametrize(
    ("case", "plot", "suited"),
    [
        ("binary", "qq", "calibration"),
        ("binary", "count_frequencies", "calibration"),
        ("categories", "qq", "calibration"),
        ("categories", "outlier_probabilities", "calibration"),
        ("count", "calibration", "count_frequencies"),
        ("hurdle", "error_density", "count_frequencies"),
        ("continuous", "calibration", "qq"),
    ],
)
def test_a_plot_that_does_not_suit_names_one_that_does(case, plot, suited):
    fit = paper_fit() if case == "continuous" else fitted(case)
    with pytest.raises(sae.DataError, match=rf"Use plots\.{suited}\."):
        getattr(sae.plots, plot)(fit)
    assert getattr(sae.plots, suited)(fit).axes


def test_the_plots_of_categories_name_them_as_text():
    fit = fitted("categories")
    labels = set(LABELS.values())
    assert {axes.get_title() for axes in drawn(sae.plots.calibration(fit)).axes} == labels
    (legend,) = drawn(sae.plots.intervals(fit, "mean")).legends
    assert {text.get_text() for text in legend.get_texts()} == labels
    effects = drawn(sae.plots.term_effects(fit)).axes
    assert [axes.get_xlabel().split()[-1] for axes in effects] == ["=1+1", "$^$"]
    with pytest.raises(sae.DataError, match=r"one target.*share\("):
        sae.plots.cvs(fit)


def test_groups_of_several_columns_keep_their_numbers():
    fit = fitted("categories")
    table = fit.estimates(UNEMPLOYMENT, by=BY)
    ordered = table.sort_values("estimate")
    axes = drawn(sae.plots.intervals(table)).axes[0]
    names = [label.get_text() for label in axes.get_yticklabels()]
    assert names == [f"{area} / {sex}" for area, sex in ordered.index]
    assert_allclose(axes.collections[-1].get_offsets()[:, 0], ordered["estimate"])

    direct = sae.direct(fit.data, UNEMPLOYMENT, by=BY)
    points = drawn(sae.plots.model_vs_direct(fit, UNEMPLOYMENT, by=BY)).axes[0].collections[0]
    assert_allclose(points.get_offsets(), np.column_stack([direct["estimate"], table["estimate"]]))
    points = drawn(sae.plots.cvs(fit, UNEMPLOYMENT, by=BY)).axes[0].collections[-1]
    assert_allclose(np.sort(points.get_offsets()[:, 1]), np.sort(table["cv"].clip(upper=1)))


def test_log_odds_are_not_set_beside_other_scales():
    with pytest.raises(sae.DataError, match="no direct estimate"):
        sae.plots.model_vs_direct(fitted("binary"), "theta")
    with pytest.raises(sae.DataError, match="different scales"):
        sae.plots.side_by_side({"a": fitted("binary"), "b": fitted("count")})


@pytest.mark.parametrize(("by", "on"), [(BY, None), (BY[::-1], "code")])
def test_each_sex_gets_a_map_on_one_scale(by, on, squares):
    table = fitted("binary").estimates(by=by)
    shapes = squares.rename(columns={"area": on or "area"})
    panels = sae.plots.choropleth(table, shapes, on=on).axes
    for axes, sex in zip(panels[:2], "fm", strict=True):
        (colours,) = axes.collections
        assert axes.get_title() == f"sex: {sex}"
        assert_allclose(colours.get_array(), table["estimate"].xs(sex, level="sex")[::-1])
        assert colours.get_clim() == (table["estimate"].min(), table["estimate"].max())


def test_areas_within_regions_get_one_map(squares):
    table = fitted("binary").estimates(by=["region", "area"])
    the_map, _ = sae.plots.choropleth(table, squares).axes
    assert_allclose(the_map.collections[0].get_array(), table["estimate"][::-1])
