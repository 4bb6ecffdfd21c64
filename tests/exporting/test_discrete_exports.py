"""Files of counts, categories and tables by several columns."""

import openpyxl
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from tests.discrete_fits import UNEMPLOYMENT, fitted
from tests.support import COVARIATES_ASIDE, VERDICT_ASIDE

pytestmark = [VERDICT_ASIDE, COVARIATES_ASIDE]
BY = ["area", "sex"]


@pytest.mark.parametrize(
    ("case", "target", "unit_sheets"),
    [
        ("categories", "mean", []),
        ("categories", UNEMPLOYMENT, []),
        ("binary", "total", []),
        ("hurdle", ["total", "per_exposure"], ["Residuals"]),
    ],
)
def test_a_workbook_by_several_columns(case, target, unit_sheets, tmp_path):
    fit = fitted(case)
    table = fit.estimates(target, by=BY)
    sae.export(fit, tmp_path / "e.xlsx", table)
    sheets = pd.read_excel(tmp_path / "e.xlsx", None)
    sheets.pop("Verdict", None)
    assert list(sheets) == ["Estimates", "Direct estimates", *unit_sheets, "Parameters", "About"]
    expected = {"Estimates": table, "Direct estimates": sae.direct(fit.data, target, by=BY)}
    for name, source in expected.items():
        assert list(sheets[name])[: table.index.nlevels + 1] == [*table.index.names, "n"]
        written = sheets[name].set_index(table.index.names)
        assert list(written.index) == list(source.index)
        assert_allclose(written["estimate"], source["estimate"])
    assert "outlier" not in sheets["About"].to_csv().lower()

    book = openpyxl.load_workbook(tmp_path / "e.xlsx")
    assert not [cell for sheet in book for row in sheet for cell in row if cell.data_type == "f"]
    first_target = list(book["Estimates"].columns)[table.index.nlevels + 2][1:25]
    assert len({cell.number_format for cell in first_target}) == 1


def test_flat_files_have_a_column_for_each_level(tmp_path):
    fit = fitted("categories")
    table = fit.estimates(by=BY)
    sae.export(fit, tmp_path / "e.parquet", table)
    pd.testing.assert_frame_equal(pd.read_parquet(tmp_path / "e.parquet"), table.reset_index())
    sae.export(fit, tmp_path / "e.csv", table)
    written = pd.read_csv(tmp_path / "e.csv")
    assert list(written)[:4] == ["target", *BY, "n"]
    assert set(written["target"]) == {"<b>", "'=1+1", "$^$"}
