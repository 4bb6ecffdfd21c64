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
from pymc_sae.constants.reading import HEAD_ROWS, MAX_NOTE_ROWS
from pymc_sae.errors import DataError
from pymc_sae.tables.files.footer import table_end
from pymc_sae.tables.files.header import header_names, header_position, padded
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
        manifest = archive.read("xl/workbook.xml")
        if not any(name in manifest for name in _STRICT_NAMES):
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
            read_rows = sheets[_chosen_sheet(sheets, hidden, file, title)]
            return _table(read_rows(), file, title)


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
    read_rows = sheets[_chosen_sheet(sheets, hidden, file, title)]
    return _table(read_rows(), file, title)


def _is_blank(cell: Any) -> bool:
    return cell is None or (isinstance(cell, str) and not cell.strip())


def _holds_table(rows: Rows) -> bool:
    """Tell whether at least two rows have at least two cells filled."""
    n_wide_rows = 0
    for row in _bounded(rows, "a sheet"):
        filled = [cell for cell in row if not _is_blank(cell)]
        if len(filled) > 1:
            n_wide_rows += 1
            if n_wide_rows == 2:
                return True
    return False


def _sheet_with_table(sheets: Sheets, hidden: set[str], title: str) -> str:
    """Return the one visible sheet that holds a table, or else the first visible sheet."""
    visible = [name for name in sheets if name not in hidden] or list(sheets)
    if len(visible) == 1:
        return visible[0]
    tables = [name for name in visible if _holds_table(sheets[name]())]
    if len(tables) > 1:
        raise DataError(
            f"There are tables on several sheets of {title}: {listing(tables, 10)}. Choose one "
            "with sheet= in read_table or TableFile (--sheet on the command line)."
        )
    return tables[0] if tables else visible[0]


def _chosen_sheet(sheets: Sheets, hidden: set[str], file: TableFile, title: str) -> str:
    if file.sheet is None:
        return _sheet_with_table(sheets, hidden, title)
    names = list(sheets)
    if isinstance(file.sheet, int):
        if 0 <= file.sheet < len(names):
            return names[file.sheet]
    elif str(file.sheet) in sheets:
        return str(file.sheet)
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


def _as_text(row: list[Any]) -> list[str]:
    return ["" if cell is None else str(cell) for cell in row]


def _trimmed(row: list[Any]) -> list[Any]:
    return [cell.strip() if isinstance(cell, str) else cell for cell in row]


def _drop_notes(rows: list[list[Any]], position: int, title: str) -> None:
    """Remove the empty rows and notes at the end. The header is at ``position``."""
    while not rows[-1]:
        rows.pop()
    header = _as_text(rows[position])
    start = max(position + 1, len(rows) - MAX_NOTE_ROWS)
    last_rows = [padded(_as_text(row), len(header)) for row in rows[start:]]
    del rows[start + table_end(last_rows, header, title) :]


def _table(sheet: Rows, file: TableFile, title: str) -> pd.DataFrame:
    """Return the rows between a sheet's header and its notes, without the empty ones."""
    rows = list(_bounded(sheet, title))
    head = [_as_text(row) for row in rows[: HEAD_ROWS + (file.header_row or 0)]]
    position = header_position(head, title, file.header_row)
    _drop_notes(rows, position, title)
    body = {number: row for number, row in enumerate(rows, 1) if row and number > position + 1}
    width = max(map(len, [rows[position], *body.values()]))
    return pd.DataFrame(
        [padded(_trimmed(row), width, None) for row in body.values()],
        index=list(body),
        columns=header_names(head[position], width),
        dtype=object,
    )


def read_workbook(path: Path, file: TableFile, title: str, *, zipped: bool) -> pd.DataFrame:
    """Read one sheet's cells, indexed by the row numbers that Excel shows."""
    if zipped:
        return _read_xlsx(path, file, title)
    return _read_xls(path, file, title)
