import csv
import gzip
import io
import re
import subprocess
import sys
import warnings
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pyreadstat
import pytest
import xlwt
from hypothesis import given
from hypothesis import strategies as st

import pymc_sae as sae
from pymc_sae.cli.main import main
from tests.support import AAGIS, AWKWARD, CORN, ROOT


def text_of(
    table,
    sep=",",
    decimal=".",
    thousands="",
    newline="\n",
    above=(),
    gaps=False,
    header=str,
    missing="",
):
    def cell(value):
        if isinstance(value, str):
            return value
        return missing if pd.isna(value) else f"{value:,}".translate({44: thousands, 46: decimal})

    rows = [
        [header(name) for name in table],
        *([cell(x) for x in row] for row in table.itertuples(index=False)),
    ]
    if gaps:
        rows = [["", row[0], "", *row[1:], ""] for row in rows]
        rows[2:2] = [[], [""] * len(rows[0])]
        rows += [[""] * len(rows[0]), []]
    out = io.StringIO()
    csv.writer(out, delimiter=sep, lineterminator=newline).writerows([*above, *rows])
    return out.getvalue()


def as_text(encoding="utf-8", first="", pack=bytes, **dialect):
    return ".csv", lambda t, path: path.write_bytes(
        pack((first + text_of(t, **dialect)).encode(encoding))
    )


def titled_workbook(table, path):
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        pd.DataFrame({"Read me": ["Survey of 1978"]}).to_excel(
            writer, sheet_name="Notes", index=False
        )
        table.to_excel(writer, sheet_name="Data", index=False, startrow=3, startcol=1)
        writer.sheets["Data"]["A1"] = "Table 1"


def old_workbook(table, path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Data")
    for i, row in enumerate([table.columns, *table.itertuples(index=False)]):
        for j, value in enumerate(row):
            sheet.write(i, j, value)
    book.save(str(path))


FORMS = {
    "bom": as_text("utf-8-sig"),
    "utf-16": as_text("utf-16", sep="\t", newline="\r\n"),
    "utf-16 unmarked": as_text("utf-16-be"),
    "cp1252": as_text("cp1252"),
    "semicolons": as_text(sep=";"),
    "sep line": as_text(first="sep=|\r\n", sep="|"),
    "decimal commas": as_text(sep=";", decimal=","),
    "quoted decimal commas": as_text(decimal=","),
    "german": as_text(sep=";", decimal=",", thousands="."),
    "french": as_text(sep=";", decimal=",", thousands="\u202f"),
    "thousands": as_text(thousands=","),
    "titles": as_text(above=[["Survey, 1978"], ["Exported", "2026"], []]),
    "gaps": as_text(gaps=True),
    "header": as_text(header=lambda name: f" {name.upper()} "),
    "old mac": as_text(newline="\r"),
    "gzip": as_text(pack=gzip.compress, sep="\t"),
    "row names": (".csv", lambda t, path: t.to_csv(path)),
    "xlsx": (".xlsx", titled_workbook),
    "xls": (".xls", old_workbook),
    "parquet": (".parquet", lambda t, path: t.to_parquet(path)),
    "stata": (".dta", lambda t, path: pyreadstat.write_dta(t, path)),
    "spss": (".sav", lambda t, path: pyreadstat.write_sav(t, path)),
    "sas": (".xpt", lambda t, path: pyreadstat.write_xport(t, path)),
}


@pytest.mark.parametrize("form", FORMS)
@pytest.mark.parametrize("name", ["corn", "aagis"])
def test_every_form_gives_the_clean_files_bytes(name, form, tmp_path, capsysbinary):
    example = getattr(sae.datasets, name)()
    tables = [table.replace("Worth", "Wörth") for table in (example.sample, example.means)]
    formula, area = (CORN, "county") if name == "corn" else (AAGIS, "region")
    outputs = []
    for suffix, write in (as_text(), FORMS[form]):
        paths = [tmp_path / f"{role}{len(outputs)}{suffix}" for role in ("sample", "means")]
        for table, path in zip(tables, paths, strict=True):
            # These formats do not allow the column name log(farm_area).
            if "log(farm_area)" in table and suffix in (".dta", ".sav", ".xpt"):
                paths[1] = tmp_path / "means0.csv"
            else:
                write(table, path)
        files = ["--sample", str(paths[0]), "--means", str(paths[1]), "--area", area, "--size", "N"]
        assert (
            main(
                [
                    "fit",
                    "--formula",
                    formula,
                    *files,
                    "--model",
                    "dg",
                    "--sampler",
                    "exact",
                    "--draws",
                    "500",
                    "--seed",
                    "1",
                ]
            )
            == 0
        )
        outputs.append(capsysbinary.readouterr().out)
    assert outputs[0] == outputs[1]
    assert outputs[0].count(b"\n") == len(example.means) + 1


NUMBERS = st.one_of(
    st.integers(-(10**7), 10**7).map(float),
    st.integers(-(10**9), 10**9).map(lambda k: k / 1000),
    st.just(np.nan),
)
ROWS = st.lists(
    st.tuples(
        st.sampled_from([*AWKWARD, "a;b", "two\nlines", "1,5"]), NUMBERS, st.integers(0, 10**7)
    ),
    min_size=2,
    max_size=12,
)


@given(
    ROWS,
    st.sampled_from(",;\t|"),
    st.sampled_from([(".", ""), (".", ","), (".", "'"), (",", ""), (",", "."), (",", " ")]),
    st.sampled_from(["\r\n", "\n"]),
    st.sampled_from(["utf-8", "utf-8-sig", "utf-16", "cp1252"]),
    st.sampled_from(["", "NA", "N/A", "."]),
    st.sampled_from([[], [["A title"], []]]),
    st.booleans(),
)
@pytest.mark.filterwarnings("ignore:Reading the file")
def test_random_tables_in_random_dialects(
    tmp_path, rows, sep, marks, newline, encoding, missing, above, gaps
):
    table, path = pd.DataFrame(rows, columns=["area", "x", "count"]), tmp_path / "table.csv"
    path.write_bytes(
        text_of(table, sep, *marks, newline, above, gaps, missing=missing).encode(encoding)
    )
    try:
        read = sae.read_table(path, text="area")
    except sae.DataError as error:
        if "two ways" not in str(error):
            raise
        read = sae.read_table(path, text="area", decimal=marks[0])
    pd.testing.assert_frame_equal(read, table, check_dtype=False, check_exact=True)


@pytest.fixture
def read(tmp_path):
    def read(content, name="t.csv", **options):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return sae.read_table(tmp_path / name, **options)

    return read


def test_an_ambiguous_number_names_the_option(read):
    with pytest.raises(sae.DataError, match="'1,234'.*decimal="):
        read("a;x\nA;1,234\nB;2,500\n")
    assert read("a;x\nA;1,234\nB;2,500\n", decimal=",")["x"].tolist() == [1.234, 2.5]
    assert read("a;x\nA;1,234\nB;2,500\n", decimal=".")["x"].tolist() == [1234, 2500]
    assert read("a;x;z\nA;1,234;0,5\nB;2,500;1\n")["x"].tolist() == [1.234, 2.5]


def test_codes_stay_text(read):
    table = read("area,key,n\n01001,12345678901234567890,1\nNA,2,NA\n")
    assert table["area"].tolist() == ["01001", "NA"]
    assert table["key"][0] == "12345678901234567890"
    assert table["n"].isna().tolist() == [False, True]


@pytest.mark.parametrize(
    ("content", "options", "message"),
    [
        ("Title\n\na,x\nA,1.5\n\nB,9b.32\nC,3\n", {}, "'x'.*'9b.32' in row 6"),
        ("a;x\nA;1,5\nB;2,25\nC;3.5\n", {}, "'3.5' in row 4"),
        ("a,x\nA,1\nB,2,5\nC,3\n", {}, "Row 3.*3 cells.*separator="),
        ("a,x\nA,1,5\nB,2,5\nC,3,5\n", {}, "Row 2.*3 cells"),
        ("1,2\n3,4\n", {}, "header_row="),
        ("", {}, "nothing in"),
        ("a,x\nZürich,1\nGenève,2\nNeuchâtel,3\n".encode() + b"B\xe2le,4\n", {}, "Line 5.*UTF-8"),
        (b"\x00\x01\x02\x00\x00binary", {}, "not CSV"),
        (b"PAR1 and no more", {}, "damaged"),
        (b"PK\x03\x04 and no more", {}, "damaged"),
        (gzip.compress(b"a,x\nA,1\n" * 999)[:-20], {}, "damaged"),
        ("a,x\nZü,1\n".encode("cp1252"), {"encoding": "utf-8"}, "encoding="),
        ("a,x\nA,1\n", {"encoding": "klingon"}, "not an encoding"),
        ("a,x\nA,1\n", {"separator": "ab"}, "one character"),
    ],
    ids=lambda value: "" if not isinstance(value, str) else value[:12],
)
def test_bad_files_name_the_cause(read, content, options, message):
    with pytest.raises(sae.DataError, match=message):
        read(content, **options)


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        ("cp1252", ["Zürich", "Genève"]),
        ("cp1251", ["Москва", "Новосибирская область", "Санкт-Петербург"]),
        ("cp1250", ["Łódź", "Wrocław", "Białystok", "Częstochowa"]),
    ],
)
def test_a_code_page_is_read_with_a_notice(read, encoding, names):
    content = ("a,x\n" + "".join(f"{name},1\n" for name in names)).encode(encoding)
    with pytest.warns(sae.DataWarning, match="encoding="):
        assert read(content)["a"].tolist() == names
    with warnings.catch_warnings(action="error"):
        assert read(content, encoding=encoding)["a"].tolist() == names


def test_workbook_sheets_formats_and_errors(tmp_path):
    book, path = openpyxl.Workbook(), tmp_path / "t.xlsx"
    for sheet, value in ((book.active, 1.5), (book.create_sheet("Second"), "#DIV/0!")):
        for row in (["area", "x"], [1001, 2], [1002, value]):
            sheet.append(row)
    book.active["A2"].number_format = "00000"
    book.save(path)
    with pytest.raises(sae.DataError, match="'Sheet', 'Second'.*sheet="):
        sae.read_table(path)
    assert sae.read_table(path, sheet=0).to_dict("list") == {
        "area": ["01001", "1002"],
        "x": [2, 1.5],
    }
    with pytest.raises(sae.DataError, match="'#DIV/0!' in row 3"):
        sae.read_table(path, sheet="Second")


def test_stata_labels_and_single_precision(tmp_path):
    table = pd.DataFrame({"area": [1, 2], "y": np.float32([165.76, 96.32]), "age": [30, 999]})
    table.to_stata(
        tmp_path / "t.dta", write_index=False, value_labels={"area": {1: "North", 2: "South"}}
    )
    assert sae.read_table(tmp_path / "t.dta")[["area", "y"]].to_dict("list") == {
        "area": ["North", "South"],
        "y": [165.76, 96.32],
    }
    table.to_stata(tmp_path / "t.dta", write_index=False, value_labels={"age": {999: "refused"}})
    with pytest.warns(sae.DataWarning, match="999 is 'refused'.*missing value"):
        assert sae.read_table(tmp_path / "t.dta")["age"].tolist() == [30, 999]


LIMITS = """
import resource, sys
import pymc_sae as sae
from tests.support import corn_data, from_tables, simulated_tables
sample, means = simulated_tables(m=500, n=100)
calls = [
    lambda: from_tables(sample.assign(id=sample.index), means, "y ~ C(id)"),
    lambda: sae.fit(corn_data(), draws=10**9),
    *(lambda path=path: sae.read_table(path) for path in sys.argv[1:]),
]
resource.setrlimit(resource.RLIMIT_CPU, (120, 120))
resource.setrlimit(resource.RLIMIT_DATA, (3 * 10**9, 3 * 10**9))
for call in calls:
    try:
        call()
    except sae.DataError as error:
        print(error)
"""


@pytest.mark.skipif(sys.platform != "linux", reason="the caps are Linux's")
def test_each_limit_refuses_under_a_cap_on_memory_and_time(tmp_path):
    paths = [tmp_path / name for name in ("stray.xlsx", "packed.xlsx", "packed.csv.gz", "line.csv")]
    book = openpyxl.Workbook()
    book.active["A1"], book.active["XFD1000000"] = "a", 1
    book.save(paths[0])
    with zipfile.ZipFile(paths[1], "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("xl/workbook.xml", "")
        archive.filelist[0].file_size = 2 * 10**9
    paths[2].write_bytes(gzip.compress(b"a,b\n" * 2_500_000) * 101)
    with paths[3].open("wb") as file:
        file.write(b"a,b\n" * 2000)
        file.truncate(10**9)
    done = subprocess.run(
        [sys.executable, "-c", LIMITS, *paths], capture_output=True, text=True, cwd=ROOT, check=True
    )
    limits = re.findall(r"limit (?:is|of) ([\d,]+)", done.stdout)
    assert limits == ["500", "4", "50,000,000", "1", "1", "2,000,000"]
    assert "Line 2,001 of" in done.stdout
