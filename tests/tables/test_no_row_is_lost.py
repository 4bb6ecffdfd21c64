"""A delimited file gives the table that Python's csv module reads, or a `DataError`."""

import contextlib
import csv
import io
import warnings

import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import pymc_sae as sae
from pymc_sae.tables.reading import open_table


@pytest.fixture
def write(tmp_path):
    def write(text):
        (tmp_path / "t.csv").write_bytes(text.encode())
        return tmp_path / "t.csv"

    return write


def households(count, **notes):
    rows = (f"{k % 7},{k}.5,{notes.get(f'row{k}', 'ok')}\n" for k in range(2, count + 2))
    return "area,x,note\n" + "".join(rows)


@pytest.mark.parametrize(
    ("text", "row"),
    [
        (households(9, row4='"big'), 4),
        (households(9, row10='"big'), 10),
        (households(9, row4='"big', row5='6"'), 4),
        (households(9, row4='"big', row8='"small'), 4),
        (households(9, row3='"two\nlines"', row6='"big', row9='6"'), 6),
        (households(90_000, row89000='"big'), 89000),
        (households(9).replace("note", '"note'), 1),
        (households(9).replace("3,3.5", '"3,3.5').replace("5,5.5", '5",5.5'), 3),
        ('"Table 1\n' + households(9, row4='6"'), 1),
    ],
    ids=lambda value: "" if isinstance(value, str) else value,
)
def test_a_stray_quote_is_refused_with_its_row(write, text, row):
    with pytest.raises(sae.DataError, match=f"Row {row} of .* has a quote"):
        sae.read_table(write(text))


@pytest.mark.parametrize("note", ["two\nlines", "Flat 2\nHill Road, Leeds, UK\nrear", 'a 6"\npipe'])
def test_a_cell_may_span_lines(write, note):
    cell = '"' + note.replace('"', '""') + '"'
    table = sae.read_table(write(households(5, row3=cell, row4='6" pipe')))
    assert table["note"].tolist() == ["ok", note, '6" pipe', "ok", "ok"]


@pytest.mark.parametrize(
    "notes",
    [
        "Source: census office\n",
        "\nSource: census office, 2020",
        ",,\nFigures are rounded,,\n* Provisional figures,,\n\n",
        '\n"Source: office, 2020"\n',
    ],
)
def test_notes_under_a_table_are_left_out_with_a_notice(write, notes):
    clean = sae.read_table(write(households(60)))
    with pytest.warns(sae.DataWarning, match="notes under the table.*(Source|Provisional)"):
        pd.testing.assert_frame_equal(sae.read_table(write(households(60) + notes)), clean)


def test_notes_under_a_sheet_are_left_out_with_a_notice(tmp_path):
    table = pd.DataFrame({"area": ["A", "B", None, "Source: office"], "x": [1, 2, None, None]})
    table.to_excel(tmp_path / "t.xlsx", index=False)
    with pytest.warns(sae.DataWarning, match="Source: office"):
        assert sae.read_table(tmp_path / "t.xlsx")["area"].tolist() == ["A", "B"]


@pytest.mark.parametrize("end", ["3", "North Hardin", "\n3,4", "Source: office\n1,2,ok\n"])
def test_a_short_row_is_not_a_note(write, end):
    with pytest.raises(sae.DataError, match="cells where the header has 3"):
        sae.read_table(write(households(5) + end))


def test_rows_keep_their_numbers_after_a_blank_one(write):
    with pytest.raises(sae.DataError, match="'1o' in row 5"):
        sae.read_table(write("a,x\nA,1\n  \nB,2\nC,1o\n"))


def test_a_first_row_of_missing_values_is_not_the_header(write):
    assert sae.read_table(write("a,x\n\nA,NA\nB,2\n"))["a"].tolist() == ["A", "B"]


@pytest.mark.parametrize("text", ["a,x\n\nA,few\nB,2\n", "a,\n1,u\n2,v\n", ",x\nA,u\nB,v\n"])
def test_a_title_that_could_be_the_header_gets_a_notice(write, text):
    with pytest.warns(sae.DataWarning, match="as the header, and row 1 is left out"):
        sae.read_table(write(text))


def cells_of(path, **options):
    source = open_table(sae.TableFile(path, **options), "")
    return source.read(source.names)


@given(st.lists(st.sampled_from([*',,,\n\n"" a1', "\r\n", '""', "1,2,3\n"]), max_size=25))
@settings(max_examples=60)
def test_any_text_gives_the_cells_that_csv_reads_or_an_error(write, pieces):
    text = "p,q,r\n1,2,3\n" + "".join(pieces)
    rows = list(csv.reader(io.StringIO(text, newline=None)))[1:]
    expected = {
        n: [c.strip() for c in row] for n, row in enumerate(rows, 2) if "".join(row).strip()
    }
    with contextlib.suppress(sae.DataError), warnings.catch_warnings(record=True) as notices:
        warnings.simplefilter("always")
        frame = cells_of(write(text), separator=",", header_row=1)
        read = {number: list(row[:3]) for number, *row in frame.itertuples()}
        kept = {n: row[:3] for n, row in expected.items() if not notices or n <= max(read)}
        assert read == kept


@given(st.lists(st.tuples(st.integers(1, 8), st.integers(0, 20)), min_size=1, max_size=3))
@settings(max_examples=30)
def test_quotes_dropped_anywhere_never_shorten_a_table(write, places):
    lines = households(8).splitlines()
    for row, column in places:
        lines[row] = lines[row][:column] + '"' + lines[row][column:]
    with contextlib.suppress(sae.DataError):
        assert cells_of(write("\n".join(lines))).index.tolist() == list(range(2, 10))
