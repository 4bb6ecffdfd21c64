import csv
import io
import os

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from tests.support import AWKWARD, corn_data, quick


def test_csv_escapes_formulas_and_keeps_every_digit(awkward, tmp_path):
    sae.export(awkward, tmp_path / "out.csv")
    rows = list(csv.DictReader(io.StringIO((tmp_path / "out.csv").read_text(encoding="utf-8-sig"))))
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
    assert book.sheetnames == ["Estimates", "Direct estimates", "Outliers", "Parameters", "About"]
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
