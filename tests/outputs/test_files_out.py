import csv
import io
import json
import os
import re
import shutil
import subprocess
from urllib.parse import unquote

import matplotlib.pyplot as plt
import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from tests.support import AWKWARD, awkward_corn, corn_data, country_fit, paper_fit, quick, simulated


@pytest.fixture(scope="module")
def awkward():
    return quick(corn_data(*awkward_corn()), "gdm")


def test_csv_escapes_formulas_and_keeps_every_digit(awkward, tmp_path):
    sae.export(awkward, tmp_path / "out.csv")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "out.csv").read_text(encoding="utf-8"))))
    assert [row["county"] for row in rows] == [f"'{x}" if x[0] in "=@" else x for x in AWKWARD]
    assert [float(row["sd"]) for row in rows] == awkward.estimates()["sd"].tolist()


def test_parquet(awkward, tmp_path):
    table = awkward.estimates(["theta", "total"])
    sae.export(awkward, tmp_path / "out.parquet", table)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "out.parquet"), table.reset_index())


def test_workbook(awkward, tmp_path):
    for name in ("a.xlsx", "b.xlsx"):
        sae.export(awkward, tmp_path / name)
    assert (tmp_path / "a.xlsx").read_bytes() == (tmp_path / "b.xlsx").read_bytes()
    book = openpyxl.load_workbook(tmp_path / "a.xlsx")
    assert book.sheetnames == ["Estimates", "Outliers", "Parameters", "About"]
    sheet = book["Estimates"]
    assert [(cell.value, cell.data_type) for cell in sheet["A"][1:]] == [
        (label, "s") for label in AWKWARD
    ]
    assert not [cell for own in book for row in own for cell in row if cell.data_type == "f"]
    assert_allclose(
        [cell.value for cell in sheet["D"][1:]], awkward.estimates()["estimate"], rtol=1e-15
    )
    assert (sheet["D2"].number_format, sheet["F2"].number_format, sheet["J2"].value) == (
        "#,##0.0",
        "0.0%",
        "publish",
    )
    assert book["Outliers"]["A2"].value == 32
    assert dict(book["About"].values)["Formula"] == awkward.data.formula
    sae.export(awkward, tmp_path / "a.xlsx", microdata=False)
    assert "Outliers" not in openpyxl.load_workbook(tmp_path / "a.xlsx").sheetnames


WRITERS = {
    "csv": sae.export,
    "xlsx": sae.export,
    "parquet": sae.export,
    "html": sae.write_report,
    "nc": sae.Fit.save,
}


@pytest.mark.parametrize("suffix", WRITERS)
@pytest.mark.parametrize(
    ("failure", "raised"),
    [(OSError(28, "No space left"), sae.DataError), (KeyboardInterrupt(), KeyboardInterrupt)],
)
def test_a_failed_write_leaves_the_old_file(suffix, failure, raised, tmp_path, monkeypatch):
    fit, path = quick(corn_data(), draws=400), tmp_path / f"out.{suffix}"
    path.write_text("old")

    def fail_half_way(descriptor):
        os.ftruncate(descriptor, 10)
        raise failure

    monkeypatch.setattr(os, "fsync", fail_half_way)
    with pytest.raises(raised):
        WRITERS[suffix](fit, path)
    assert [(file, file.read_text()) for file in tmp_path.iterdir()] == [(path, "old")]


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


@pytest.fixture(scope="module")
def thousand():
    return quick(simulated(m=950, n=3, unsampled=50), draws=600)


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


def test_a_report_without_microdata_and_of_several_targets(tmp_path):
    fit = country_fit()
    sae.write_report(
        fit,
        tmp_path / "r.html",
        fit.estimates({"Poor": "poverty_rate(9000)", "Income": "mean"}, by="province"),
        microdata=False,
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("Northwest") == 2
    assert "Outliers" not in page
    assert "Direct" not in page


@pytest.mark.parametrize("size", ["awkward", "thousand"])
def test_the_report_in_a_real_browser(size, request, tmp_path):
    browser = (
        shutil.which("chromium")
        or shutil.which("chromium-browser")
        or pytest.skip("Chromium is not installed")
    )
    fit, path = request.getfixturevalue(size), tmp_path / "report.html"
    sae.write_report(fit, path, fit.estimates("mean"), title="<b>Title</b>")
    assert not re.search(r'(src|href)="(?!data:|#)', path.read_text(encoding="utf-8"))
    # The report allows no script of its own, so a page that frames it does the measuring.
    (tmp_path / "frame.html").write_text(
        """<meta charset="utf-8"><pre id="out"></pre><iframe src="report.html" width="420" onload="
        const page = this.contentDocument, all = query => [...page.querySelectorAll(query)];
        out.textContent = encodeURIComponent(JSON.stringify({
          title: page.querySelector('h1').textContent, scripts: page.scripts.length,
          labels: all('.estimates tbody th').map(cell => cell.textContent),
          images: all('img').map(image => image.naturalWidth),
          overflow: all('html')[0].scrollWidth - all('html')[0].clientWidth}))"></iframe>"""
    )
    flags = (
        "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking "
        "--disable-component-update --disable-sync --allow-file-access-from-files --dump-dom"
    )
    as_root = ["--no-sandbox"] if hasattr(os, "geteuid") and os.geteuid() == 0 else []
    command = [
        browser,
        *flags.split(),
        *as_root,
        f"--user-data-dir={tmp_path / 'profile'}",
        (tmp_path / "frame.html").as_uri(),
    ]
    dom = subprocess.run(command, capture_output=True, text=True, check=True, timeout=180).stdout
    seen = json.loads(unquote(re.search('"out">(.*?)</pre>', dom)[1]))
    assert seen["labels"] == list(map(str, fit.data.areas))
    assert (seen["title"], seen["scripts"], seen["overflow"]) == ("<b>Title</b>", 0, 0)
    assert len(seen["images"]) >= 5
    assert min(seen["images"]) > 500
