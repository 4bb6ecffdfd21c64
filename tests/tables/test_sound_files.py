"""Sound files that are unusual, or have unusual columns that nothing uses."""

import datetime
import errno
import os
import subprocess
import sys
import zipfile
from pathlib import Path

import pandas as pd
import polars as pl
import pyarrow as pa
import pyreadstat
import pytest
import xlwt
from pyarrow import parquet

import pymc_sae as sae
from tests.tables.households import assert_same_data, coded_tables, prepared

SAMPLE, CENSUS = coded_tables()


def spss_date_out_of_range(table, folder):
    path = folder / "t.sav"
    pyreadstat.write_sav(table.assign(odd=9e13), path, variable_format={"odd": "DATE11"})
    return path


def stata_date_out_of_range(table, folder):
    path = folder / "t.dta"
    pyreadstat.write_dta(table.assign(odd=9e8), path, variable_format={"odd": "%td"})
    return path


def xls_date_out_of_range(table, folder):
    book = xlwt.Workbook()
    sheet, date = book.add_sheet("Data"), xlwt.easyxf(num_format_str="YYYY-MM-DD")
    for i, row in enumerate([[*table.columns, "odd"], *table.to_numpy().tolist()]):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    sheet.write(1, table.shape[1], 9e8, date)
    book.save(str(folder / "t.xls"))
    return folder / "t.xls"


def arrow_date_out_of_range(table, folder):
    days = pa.array([2 * 10**9] * len(table), pa.int32()).cast(pa.date32())
    return pa.table(table).append_column("odd", days)


def parquet_date_out_of_range(table, folder):
    parquet.write_table(arrow_date_out_of_range(table, folder), folder / "t.parquet")
    return folder / "t.parquet"


def polars_wide_integers(table, folder):
    return pl.from_pandas(table).cast({"area": pl.Int128}).with_columns(odd=pl.col("area"))


def parquet_wide_integers(table, folder):
    wide = pl.from_pandas(table).with_columns(odd=pl.col("area").cast(pl.Int128))
    wide.write_parquet(folder / "t.parquet")
    return folder / "t.parquet"


def folder_from_polars(table, folder):
    pl.from_pandas(table).write_parquet(folder / "t", partition_by="area")
    return folder / "t"


def folder_with_notes(table, folder):
    table.to_parquet(folder / "t", partition_cols=["area"])
    for name in ("README.txt", "_SUCCESS", "area=1/.part.crc"):
        (folder / "t" / name).write_text("about")
    return folder / "t"


def folder_of_mixed_types(table, folder):
    table[:1].astype({"area": str}).assign(odd=1).to_parquet(folder / "part-0")
    table[1:].assign(odd=datetime.date(2020, 1, 1)).to_parquet(folder / "part-1")
    return folder


def strict_workbook(table, folder):
    table.to_excel(folder / "usual.xlsx", index=False)
    with (
        zipfile.ZipFile(folder / "usual.xlsx") as usual,
        zipfile.ZipFile(folder / "t.xlsx", "w") as strict,
    ):
        for name in usual.namelist():
            text = usual.read(name).decode()
            for kind in ("spreadsheetml", "officeDocument"):
                text = text.replace(
                    f"schemas.openxmlformats.org/{kind}/2006", f"purl.oclc.org/ooxml/{kind}"
                )
            strict.writestr(name, text)
    return folder / "t.xlsx"


@pytest.mark.parametrize(
    "save",
    [
        spss_date_out_of_range,
        stata_date_out_of_range,
        xls_date_out_of_range,
        arrow_date_out_of_range,
        parquet_date_out_of_range,
        polars_wide_integers,
        parquet_wide_integers,
        folder_from_polars,
        folder_with_notes,
        folder_of_mixed_types,
        strict_workbook,
    ],
)
def test_a_sound_table_is_read_as_a_census_and_as_means(save, tmp_path_factory):
    census = save(CENSUS, tmp_path_factory.mktemp("census"))
    assert_same_data(prepared(SAMPLE, census), prepared(SAMPLE, CENSUS))
    means = CENSUS.groupby("area", as_index=False)["x"].mean()
    data, clean = (
        sae.prepare("y ~ x", SAMPLE, area="area", means=own)
        for own in (save(means, tmp_path_factory.mktemp("means")), means)
    )
    assert_same_data(data, clean)


def test_whole_numbers_in_one_parquet_file_and_fractions_in_the_next(tmp_path):
    pd.DataFrame({"x": [1, 2]}).to_parquet(tmp_path / "a.parquet")
    pd.DataFrame({"x": [2.5]}).to_parquet(tmp_path / "b.parquet")
    assert sae.read_table(tmp_path)["x"].tolist() == [1, 2, 2.5]


def test_no_table_in_a_parquet_folder_is_passed_over_in_silence(tmp_path):
    SAMPLE.to_parquet(tmp_path / "a.parquet")
    SAMPLE.to_csv(tmp_path / "b.csv")
    with pytest.warns(sae.DataWarning, match="and not 'b.csv'"):
        assert len(sae.read_table(tmp_path)) == len(SAMPLE)
    (tmp_path / "b.csv").rename(tmp_path / "b.parquet")
    with pytest.raises(sae.DataError, match="damaged"):
        sae.read_table(tmp_path)


def test_only_the_columns_in_use_are_read_from_a_stata_file(tmp_path, monkeypatch):
    pyreadstat.write_dta(CENSUS, tmp_path / "t.dta")
    read, columns = pyreadstat.read_dta, set()

    def recorded(*arguments, **options):
        frame, about = read(*arguments, **options)
        columns.update(frame.columns if len(frame) else ())
        return frame, about

    monkeypatch.setattr(pyreadstat, "read_dta", recorded)
    prepared(SAMPLE, tmp_path / "t.dta")
    assert columns == {"area", "x"}


def test_a_locked_file_is_not_called_damaged(tmp_path, monkeypatch):
    def locked(*_, **__):
        raise PermissionError(errno.EACCES, os.strerror(errno.EACCES))

    SAMPLE.to_csv(tmp_path / "t.csv")
    monkeypatch.setattr(Path, "open", locked)
    with pytest.raises(sae.DataError, match="denied'. Check that you may read it"):
        sae.read_table(tmp_path / "t.csv")


@pytest.mark.slow
def test_an_xls_with_trailing_bytes_prints_nothing(tmp_path):
    path = xls_date_out_of_range(SAMPLE, tmp_path)
    path.write_bytes(path.read_bytes() + b"\r\n")
    code = "import sys, pymc_sae as sae; print(len(sae.read_table(sys.argv[1])))"
    printed = subprocess.check_output([sys.executable, "-c", code, path], text=True)
    assert printed.split() == [str(len(SAMPLE))]
