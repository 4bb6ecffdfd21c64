import io

import matplotlib.pyplot as plt
import pytest
from matplotlib.text import Text
from numpy.testing import assert_allclose

import pymc_sae as sae
from tests.support import AWKWARD, VERDICT_ASIDE, country_fit, paper_fit, quick, simulated


def texts(figure):
    figure.savefig(io.BytesIO(), format="png", dpi=40)
    return [text for text in figure.findobj(plt.Text) if text.get_text()]


@pytest.mark.parametrize(
    "plot", [sae.plots.intervals, lambda fit: sae.plots.side_by_side({"$a$": fit, "_b": fit})]
)
def test_labels_stay_text_in_plots(awkward, plot):
    shown = {text.get_text(): text for text in texts(plot(awkward))}
    assert not [label for label in AWKWARD if shown[label].get_parse_math()]


def test_labels_stay_text_in_displays(awkward):
    assert all(label in repr(awkward) for label in AWKWARD)
    assert "<script>" not in awkward._repr_html_()
    assert "<script>" not in sae.check_against_gibbs(awkward)._repr_html_()


PLOTS = ["intervals", "model_vs_direct", "cvs", "error_density", "qq"]


@pytest.mark.parametrize("name", PLOTS)
@VERDICT_ASIDE
def test_plots_keep_few_labels_at_any_size(name, awkward, thousand):
    for fit in (awkward, thousand):
        figure = getattr(sae.plots, name)(fit)
        assert len(texts(figure)) < 120
        assert figure.get_figheight() < 8


def test_plots_show_the_fits_numbers():
    fit = paper_fit()
    points = sae.plots.outlier_probabilities(fit, probability="p_secondary").axes[0]
    assert_allclose(
        points.collections[0].get_offsets(), fit.outliers()[["theta_residual", "p_secondary"]]
    )
    assert "Hardin, row 32" in [text.get_text() for text in points.texts]
    bars = sae.plots.intervals(fit).axes[0].collections[0].get_segments()
    assert_allclose(
        [bar[:, 0] for bar in bars], fit.estimates().sort_values("estimate")[["lower", "upper"]]
    )
    with pytest.raises(sae.DataError, match="DG has no"):
        sae.plots.outlier_probabilities(paper_fit("corn", "dg"))


def test_a_map_matches_shapes_by_label():
    import geopandas

    shapes = geopandas.GeoDataFrame.from_features(sae.datasets.synthetic_country().boundaries)[::-1]
    table = country_fit().estimates()
    figure = sae.plots.choropleth(table, shapes)
    assert_allclose(figure.axes[0].collections[0].get_array(), table["estimate"][::-1])
    with pytest.warns(sae.DataWarning, match="lack 'D48'"):
        sae.plots.choropleth(table, shapes.replace("D48", "lake"), column="sd")
    with pytest.raises(sae.DataError, match="no 'cv' to map.*scale of log"):
        sae.plots.choropleth(table, shapes, column="cv")


def boxes(figure, labels):
    figure.draw_without_rendering()
    return [Text.get_window_extent(label) for label in labels]


@VERDICT_ASIDE
def test_every_one_of_94_areas_is_named_and_no_names_collide():
    fit = quick(simulated(m=94, n=4), "gdm", draws=2000)
    figure = sae.plots.intervals(fit)
    names = [label for axes in figure.axes for label in axes.get_yticklabels()]
    assert sorted(int(label.get_text()) for label in names) == list(range(94))
    named = [(figure, names)]
    for figure in sae.plots.model_vs_direct(fit), sae.plots.outlier_probabilities(fit):
        assert len(figure.axes[0].texts) == 3
        named.append((figure, figure.axes[0].texts))
    for own in (boxes(*pair) for pair in named):
        assert [box.count_overlaps(own) for box in own] == [1] * len(own)


@VERDICT_ASIDE
def test_cvs_are_plotted_against_the_sample_size(thousand):
    points = sae.plots.cvs(thousand).axes[0].collections[-1].get_offsets()
    assert sorted(points[:, 0]) == sorted(thousand.estimates()["n"])
