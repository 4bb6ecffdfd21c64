"""An Excel workbook that a person can read."""

import datetime
import io
from collections.abc import Mapping
from numbers import Real
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xlsxwriter

from pymc_sae.data.periods.timeline import with_dates_as_text
from pymc_sae.describing import decimals_for
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import TARGET_LEVEL
from pymc_sae.estimation.results.record import is_indexed_by_target

VERDICT_SHEET = "Verdict"  # the sheet that a workbook opens on, if it has one
MAX_SHEET_ROWS = 1_048_575  # under the header, in Excel
_MIN_WIDTH = 9  # of a column, in characters
_MAX_WIDTH = 100
_MAX_DECIMALS = 8  # beyond this, scientific notation
_DEFAULT_DECIMALS = 3
_MAX_EXACT_INTEGER = 1e15  # Excel keeps 15 digits
_MAX_TEXT_FORMAT_LENGTH = 255  # Excel may show longer cells in the text format as ####
_FIXED_FORMATS = {
    "cv": "0.0%",
    "p_secondary": "0.000",
    "p_wide": "0.000",
    "r_hat": "0.000",
    "ess_bulk": "#,##0",
    "ess_tail": "#,##0",
    "n": "#,##0",
    "N": "#,##0",
    "N_weighted": "#,##0",
    "clusters": "#,##0",
    "p_above": "0.000",
    "p_increase": "0.000",
    "standardised": "0.0",
}
_SAME_UNITS = ("estimate", "sd", "median", "lower", "upper", "mean")


def _number_format(decimals: int) -> str:
    if decimals > _MAX_DECIMALS:
        return "0.000E+00"
    if decimals == 0:
        return "#,##0"
    return "#,##0." + "0" * decimals


def _kinds_of_rows(table: pd.DataFrame) -> list[Any]:
    """Give what each row is of: its target, and its level if the table has several."""
    if table.index.names[1:2] == [TARGET_LEVEL]:
        return [table.index.get_level_values(k) for k in (0, 1)]
    return [
        table.index.get_level_values(0) if is_indexed_by_target(table) else np.zeros(len(table))
    ]


def _row_decimals(table: pd.DataFrame) -> list[int]:
    """Return each row's decimals, from its interval's width. A target's rows share theirs."""
    if "lower" not in table:
        return [_DEFAULT_DECIMALS] * len(table)
    widths = table["upper"] - table["lower"]
    is_above_rounding = widths > 1e-12 * table["upper"].abs()
    widths = widths.where(is_above_rounding, table["upper"] / 100)
    if "estimate" in table:
        widths = widths.groupby(_kinds_of_rows(table)).transform("median")
    return [decimals_for(width) for width in widths]


def _excel_holds_as_number(value: Any) -> bool:
    if not isinstance(value, Real) or isinstance(value, bool):
        return False
    limit = _MAX_EXACT_INTEGER if isinstance(value, int) else np.inf
    return abs(float(value)) < limit


class _SheetWriter:
    """Writes one table to a new sheet, each cell by its type."""

    def __init__(self, book: Any, name: str, table: pd.DataFrame) -> None:
        self._book = book
        self._sheet = book.add_worksheet(name)
        self._table = table
        self._row_decimals = _row_decimals(table)
        self._styles: dict[str, Any] = {}

    def write(self) -> None:
        flat = self._table.reset_index(allow_duplicates=True)
        for column, (title, cells) in enumerate(flat.items()):
            self._write_column(column, title, cells)
        self._sheet.freeze_panes(1, self._table.index.nlevels)

    def _style(self, **properties: Any) -> Any:
        key = str(properties)
        if key not in self._styles:
            self._styles[key] = self._book.add_format({"valign": "top", **properties})
        return self._styles[key]

    def _write_column(self, column: int, title: Any, cells: pd.Series) -> None:
        numeric = pd.api.types.is_numeric_dtype(cells) and not pd.api.types.is_bool_dtype(cells)
        heading_style = self._style(bold=True, bottom=1, align="right" if numeric else "left")
        self._sheet.write_string(0, column, str(title), heading_style)
        column_decimals = decimals_for(cells.abs().median()) if numeric else 0
        width = max(len(str(title)) + 4, _MIN_WIDTH)
        for row, value in enumerate(cells.tolist()):
            if pd.isna(value):
                continue
            if _excel_holds_as_number(value):
                decimals = self._row_decimals[row] if title in _SAME_UNITS else column_decimals
                length = self._write_number(row + 1, column, value, title, decimals)
            else:
                length = self._write_text(row + 1, column, str(value))
            width = max(width, length + 2)
        self._sheet.set_column(column, column, min(width, _MAX_WIDTH))

    def _write_number(self, row: int, column: int, value: Any, title: Any, decimals: int) -> int:
        """Write a number, and return about how many characters it takes."""
        is_label = column < self._table.index.nlevels
        if is_label or isinstance(value, int):
            number_format = "General"
            shown = str(value)
        else:
            number_format = _FIXED_FORMATS.get(title) or _number_format(decimals)
            shown = f"{value:,.{min(decimals, _MAX_DECIMALS)}f}"
        self._sheet.write_number(row, column, value, self._style(num_format=number_format))
        return len(shown)

    def _write_text(self, row: int, column: int, text: str) -> int:
        """Write text, and return its length."""
        if len(text) < _MAX_TEXT_FORMAT_LENGTH:
            style = self._style(num_format="@", text_wrap=len(text) > _MAX_WIDTH)
        else:
            style = self._style(text_wrap=True)
        # Never write(), which would run =1+1 and follow a URL.
        self._sheet.write_string(row, column, text, style)
        return len(text)


def write_workbook(path: Path, sheets: Mapping[str, pd.DataFrame]) -> None:
    """Write each table to its sheet."""
    if any(len(table) > MAX_SHEET_ROWS for table in sheets.values()):
        raise DataError(
            f"Excel holds {MAX_SHEET_ROWS:,} rows at most. Write .csv or .parquet instead."
        )
    contents = io.BytesIO()
    with xlsxwriter.Workbook(contents, {"in_memory": True}) as book:
        # A fixed date, so that the same seed gives the same bytes.
        book.set_properties({"created": datetime.datetime(2000, 1, 1)})
        for name, table in sheets.items():
            _SheetWriter(book, name, with_dates_as_text(table)).write()
        if VERDICT_SHEET in sheets:
            book.get_worksheet_by_name(VERDICT_SHEET).activate()
    path.write_bytes(contents.getvalue())
