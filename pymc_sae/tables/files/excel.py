"""Excel workbooks."""

import io
import re
import warnings
import zipfile
from collections.abc import Callable, Iterable, Iterator
from contextlib import closing, suppress
from pathlib import Path
from typing import IO, Any

import pandas as pd

from pymc_sae._runtime.limits import MAX_UNPACKED_BYTES, MAX_WORKBOOK_CELLS
from pymc_sae._runtime.present.text import listing, quoted, suggestion
from pymc_sae.errors import DataError
from pymc_sae.tables.files.footer import MOST_NOTES, table_end
from pymc_sae.tables.files.header import HEAD_ROWS, column_names, header_position
from pymc_sae.tables.files.location import TableFile

Rows = Iterable[list[Any]]
Sheets = dict[str, Callable[[], Rows]]

_MAX_ROWS = 1 << 20  # Excel's own limit
# Strict Open XML differs from the usual kind, in all that is read here, by these names alone.
_STRICT_NAMES = {
    b"purl.oclc.org/ooxml/spreadsheetml/": b"schemas.openxmlformats.org/spreadsheetml/2006/",
    b"purl.oclc.org/ooxml/officeDocument/": b"schemas.openxmlformats.org/officeDocument/2006/",
}


def _too_large(title: str, limit: str) -> DataError:
    return DataError(
        f"Unpacked, {title} is over the limit of {limit} for a workbook. Save the sheet as CSV "
        "or Parquet."
    )


def _shown_value(cell: Any) -> Any:
    """Keep the leading zeros that a cell format such as 00000 puts on a code."""
    if type(cell.value) is int and re.fullmatch("00+", cell.number_format or ""):
        return str(cell.value).zfill(len(cell.number_format))
    return cell.value


def _in_usual_names(path: Path) -> IO[bytes]:
    """Open a workbook, rewritten in memory if it is Strict Open XML, which openpyxl cannot read."""
    with zipfile.ZipFile(path) as archive:
        start = archive.read("xl/workbook.xml")
        if not any(name in start for name in _STRICT_NAMES):
            return path.open("rb")
        rewritten = io.BytesIO()
        with zipfile.ZipFile(rewritten, "w") as copy:
            for member in archive.namelist():
                content = archive.read(member)
                for strict, usual in _STRICT_NAMES.items():
                    content = content.replace(strict, usual)
                copy.writestr(member, content)
    return rewritten


def _read_xlsx(path: Path, file: TableFile, title: str) -> pd.DataFrame:
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
            raise _too_large(title, f"{MAX_UNPACKED_BYTES / 1e9:g} GB")
        if "xl/workbook.xml" not in archive.namelist():
            raise DataError(
                f"Cannot read {title}: it is an archive, but not an .xlsx workbook. Unpack it, or "
                "save it as .xlsx."
            )

    def rows_of(sheet: Any) -> Callable[[], Rows]:
        sheet.reset_dimensions()  # other programs often record them wrongly
        return lambda: ([_shown_value(cell) for cell in row] for row in sheet.iter_rows())

    with warnings.catch_warnings(), _in_usual_names(path) as raw:
        warnings.filterwarnings("ignore", module="openpyxl")  # about styles, which are not read
        with closing(openpyxl.load_workbook(raw, read_only=True, data_only=True)) as book:
            sheets = {sheet.title: rows_of(sheet) for sheet in book.worksheets}
            hidden = {sheet.title for sheet in book.worksheets if sheet.sheet_state != "visible"}
            return _table(sheets[_chosen(sheets, hidden, file, title)](), file, title)


def _read_xls(path: Path, file: TableFile, title: str) -> pd.DataFrame:
    import xlrd

    def value(cell: Any) -> Any:
        if cell.ctype == xlrd.XL_CELL_ERROR:
            return xlrd.error_text_from_code[cell.value]
        if cell.ctype == xlrd.XL_CELL_DATE:
            with suppress(OverflowError, ValueError):  # any number may be formatted as a date
                return xlrd.xldate_as_datetime(cell.value, book.datemode)
        return cell.value

    def rows_of(sheet: Any) -> Callable[[], Rows]:
        return lambda: ([value(cell) for cell in row] for row in sheet.get_rows())

    content = path.read_bytes()
    try:
        # Its remarks on the file's layout would go to standard output, among the results.
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())
    except xlrd.XLRDError as error:
        if "encrypted" in str(error) or "EncryptedPackage".encode("utf-16-le") in content:
            raise DataError(
                f"Cannot read {title}: it is protected by a password. Save a copy without one."
            ) from error
        raise
    sheets = {sheet.name: rows_of(sheet) for sheet in book.sheets()}
    hidden = {sheet.name for sheet in book.sheets() if sheet.visibility}
    return _table(sheets[_chosen(sheets, hidden, file, title)](), file, title)


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _holds_table(rows: Rows) -> bool:
    wide = (row for row in _bounded(rows, "a sheet") if sum(not _is_blank(c) for c in row) > 1)
    return next(wide, None) is not None and next(wide, None) is not None


def _chosen(sheets: Sheets, hidden: set[str], file: TableFile, title: str) -> str:
    names = list(sheets)
    if file.sheet is None:
        shown = [name for name in names if name not in hidden] or names
        tables = [name for name in shown if len(shown) > 1 and _holds_table(sheets[name]())]
        if len(tables) > 1:
            raise DataError(
                f"There are tables on several sheets of {title}: {listing(tables, 10)}. Choose one "
                "with sheet= in read_table or TableFile (--sheet on the command line)."
            )
        return (tables or shown)[0]
    if str(file.sheet) in sheets and not isinstance(file.sheet, int):
        return str(file.sheet)
    if isinstance(file.sheet, int) and 0 <= file.sheet < len(names):
        return names[file.sheet]
    raise DataError(
        f"There is no sheet {quoted(file.sheet)} in {title}.{suggestion(str(file.sheet), names)} "
        f"Its sheets are {listing(names, 10)}."
    )


def _bounded(rows: Rows, title: str) -> Iterator[list[Any]]:
    """Stop at the limit: one stray cell far from the table makes the whole rectangle count."""
    width = 1
    for number, row in enumerate(rows, 1):
        while row and _is_blank(row[-1]):
            row.pop()
        width = max(width, len(row))
        if number > _MAX_ROWS or (row and number * width > MAX_WORKBOOK_CELLS):
            raise _too_large(title, f"{MAX_WORKBOOK_CELLS:,} cells")
        yield row


def _texts(rows: Rows, width: int) -> list[list[str]]:
    return [["" if c is None else str(c) for c in row] + [""] * (width - len(row)) for row in rows]


def _table(sheet: Rows, file: TableFile, title: str) -> pd.DataFrame:
    rows = list(_bounded(sheet, title))
    texts = _texts(rows[: HEAD_ROWS + (file.header_row or 0)], 0)
    header = header_position(texts, title, file.header_row)
    while not rows[-1]:
        rows.pop()
    last = max(header + 1, len(rows) - MOST_NOTES)
    del rows[last + table_end(_texts(rows[last:], len(texts[header])), texts[header], title) :]
    body = {number: row for number, row in enumerate(rows, 1) if row and number > header + 1}
    width = max(map(len, [rows[header], *body.values()]))
    return pd.DataFrame(
        [
            [c.strip() if isinstance(c, str) else c for c in row] + [None] * (width - len(row))
            for row in body.values()
        ],
        index=list(body),
        columns=column_names(texts[header], width),
        dtype=object,
    )


def read_workbook(path: Path, file: TableFile, title: str, *, zipped: bool) -> pd.DataFrame:
    """Read one sheet's cells, indexed by the row numbers that Excel shows."""
    return (_read_xlsx if zipped else _read_xls)(path, file, title)
