"""The report, the workbook, the plots and the map of an area-level fit."""

import html

import geopandas
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from shapely import box

import pymc_sae as sae
from tests.area_tables import fit_of, usual_fit, usual_table
from tests.support import AWKWARD

FITS = {
    "rates": lambda: usual_fit("rate"),
    "positive": lambda: usual_fit("positive"),
    "textbook": lambda: usual_fit("any", "fh"),
    "no sizes": lambda: fit_of(usual_table("any"), n=None, size=None),
}
every_fit = pytest.mark.parametrize("case", FITS)


def outlines():
    squares = [box(k % 7, k // 7, k % 7 + 1, k // 7 + 1) for k in range(42)]
    return geopandas.GeoDataFrame(usual_table("any")[["area"]], geometry=squares, crs=4326)


@pytest.mark.usefixtures("blank_pictures")
@every_fit
def test_the_report_speaks_of_direct_estimates(case, tmp_path):
    fit = FITS[case]()
    sae.write_report(fit, tmp_path / "r.html", shapes=outlines())
    page = (tmp_path / "r.html").read_text(encoding="utf-8").partition("<body>")[2]
    text = html.unescape(page)
    assert "<script>" not in page and all(label in text for label in AWKWARD)
    assert fit._run.family.method in text
    assert "From direct estimates of" in text and "in 39 of 42 areas" in text
    assert ("includes the 3 without one" in text) == (case != "no sizes")
    assert ">nan" not in page.lower() and "unit errors" not in text


@every_fit
def test_the_workbook_has_both_estimates(case, tmp_path):
    fit = FITS[case]()
    sae.export(fit, tmp_path / "a.xlsx")
    sheet = pd.read_excel(tmp_path / "a.xlsx", keep_default_na=False, na_values="")
    assert list(sheet["area"][:12]) == AWKWARD
    assert_allclose(sheet["estimate"], fit.estimates()["estimate"])
    sheets = pd.read_excel(tmp_path / "a.xlsx", sheet_name=None)
    assert_allclose(sheets["Direct estimates"]["estimate"], sae.direct(fit.data)["estimate"])
    cells = [
        cell for page in openpyxl.load_workbook(tmp_path / "a.xlsx") for row in page for cell in row
    ]
    assert not [cell for cell in cells if cell.data_type == "f"]


@every_fit
def test_the_plots_draw_the_estimates(case):
    fit = FITS[case]()
    found = fit.estimates()
    painted = sae.plots.choropleth(found, outlines()).axes[0].collections[0].get_array()
    assert_allclose(painted, found["estimate"])
    residuals = sae.plots.qq(fit).axes[1].collections[0].get_offsets()
    assert_allclose(residuals, fit.outliers()[["expected", "standardised"]])
    points = sae.plots.model_vs_direct(fit).axes[0].collections[0].get_offsets()
    assert_allclose(points[:, 0], fit.outliers()["value"])
    for plot in (sae.plots.intervals, sae.plots.cvs):
        figure = plot(fit)
        figure.draw_without_rendering()
        labels = [text.get_text() for text in figure.findobj(lambda art: hasattr(art, "get_text"))]
        assert "nan" not in " ".join(labels)
