"""No file gives a withheld value away."""

import re

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest

import pymc_sae as sae
from tests import area_tables, panels
from tests.support import VERDICT_ASIDE, corn_data, country_fit, quick

pytestmark = VERDICT_ASIDE
SIZES = ["n", "N", "flag"]


def rates():
    table = country_fit("dg").estimates("poverty_rate(9000)", ranks=True, threshold=0.3)
    return table, sae.publication_flags(table) == "suppress"


@pytest.mark.parametrize("suffix", ["csv", "parquet", "xlsx"])
def test_a_suppressed_row_keeps_only_its_sizes_and_its_flag(suffix, tmp_path):
    table, is_suppressed = rates()
    assert 0 < is_suppressed.sum() < len(table)
    path, before = tmp_path / f"e.{suffix}", table.copy()
    sae.export(
        country_fit("dg"), path, table.assign(percent=100 * table["estimate"]), withhold=True
    )
    read = {"csv": pd.read_csv, "parquet": pd.read_parquet, "xlsx": pd.read_excel}[suffix]
    written = read(path).set_index("district")
    assert written[is_suppressed].drop(columns=SIZES).isna().all(axis=None)
    assert written[SIZES].notna().all(axis=None)
    np.testing.assert_allclose(
        written.loc[~is_suppressed, list(table)].astype(float), table[~is_suppressed]
    )
    pd.testing.assert_frame_equal(table, before)
    if suffix == "xlsx":
        direct = pd.read_excel(path, "Direct estimates", index_col=0)
        assert direct.loc[is_suppressed, "estimate":].isna().all(axis=None)


@pytest.fixture
def plotted(monkeypatch):
    """Gather every number that the report's pictures place or colour."""
    numbers = []

    def gather(figure, *_, **__):
        for axes in figure.axes:
            numbers.extend(np.ravel(line.get_xydata()) for line in axes.lines)
            for collection in axes.collections:
                numbers.append(np.ravel(collection.get_offsets()))
                numbers.append(
                    np.ravel([] if collection.get_array() is None else collection.get_array())
                )

    monkeypatch.setattr(plt.Figure, "savefig", gather)
    return lambda: np.concatenate([np.ma.filled(each, np.nan) for each in numbers])


@pytest.mark.parametrize("withhold", [False, True])
def test_the_report_has_suppressed_values_only_if_they_are_not_withheld(
    withhold, plotted, tmp_path
):
    table, is_suppressed = rates()
    shapes = sae.datasets.synthetic_country().boundaries
    sae.write_report(
        country_fit("dg"), tmp_path / "r.html", table, shapes=shapes, withhold=withhold
    )
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    leaders = "".join(re.findall(r'(?s)<div class="pair">.*?</div>', page))
    assert table["estimate"].idxmin() in table.index[is_suppressed]
    for name, row in table[is_suppressed].iterrows():
        assert name not in leaders
        assert (f"{row['lower']:.1%} to {row['upper']:.1%}" in page) != withhold
        assert (row["estimate"] in plotted()) != withhold
    assert np.isin(table.loc[~is_suppressed, "estimate"], plotted()).all()


@pytest.mark.usefixtures("blank_pictures")
def test_a_change_goes_with_either_of_its_ends(tmp_path):
    fit = panels.area_fit()
    table = fit.estimates()
    limit = table["cv"].unstack()[[2021, 2022]].max(axis=1).median()
    options = {"caution": limit, "suppress": limit, "withhold": True}
    is_withheld = (table["cv"].unstack()[[2021, 2022]] > limit).any(axis=1)
    sae.export(fit, tmp_path / "e.xlsx", table, **options)
    changes = pd.read_excel(tmp_path / "e.xlsx", "Changes", index_col=0).loc[is_withheld.index]
    assert changes.loc[is_withheld, "start":"clear"].isna().all(axis=None)
    assert changes[~is_withheld].notna().all(axis=None)
    sae.write_report(fit, tmp_path / "r.html", table, shapes=panels.squares(4, 5), **options)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert f"Another {is_withheld.sum()} rest on estimates that are withheld" in page

    sae.export(fit, tmp_path / "e.xlsx", table, changes=fit.changes(by="region"), **options)
    assert pd.read_excel(tmp_path / "e.xlsx", "Changes")["estimate"].isna().all()
    with pytest.raises(sae.DataError, match="withholding needs those too"):
        sae.export(fit, tmp_path / "e.csv", fit.changes(), withhold=True)


def test_a_withheld_area_is_not_among_the_outliers(tmp_path):
    fit = area_tables.usual_fit("rate")
    table = fit.estimates()
    suppressed = table.index[table["cv"] > 0.2]
    sae.export(fit, tmp_path / "e.xlsx", table, suppress=0.2, withhold=True)
    listed = pd.read_excel(tmp_path / "e.xlsx", "Outliers", dtype=str, keep_default_na=False)
    assert set(listed["area"]) == set(fit.outliers().index) - set(suppressed)
    assert set(fit.outliers().index) & set(suppressed)


def test_everything_may_be_withheld(tmp_path):
    fit = quick(corn_data())
    table = fit.estimates("mean")
    options = {"caution": 1e-4, "suppress": 1e-4, "withhold": True}
    sae.write_report(fit, tmp_path / "r.html", table, **options)
    page = (tmp_path / "r.html").read_text(encoding="utf-8")
    assert page.count("<td>withheld</td>") == len(table) + 2  # the two overall figures too
    sae.export(fit, tmp_path / "e.parquet", fit.estimates("mean", by=sae.OVERALL), **options)
    assert not pd.read_parquet(tmp_path / "e.parquet").attrs["overall"]
