import io

import matplotlib.pyplot as plt
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from tests.support import AWKWARD, country_fit, paper_fit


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
        sae.plots.choropleth(table, shapes.replace("D48", "lake"), column="cv")
