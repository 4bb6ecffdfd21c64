"""Finding the header under any title rows."""

from collections.abc import Sequence
from typing import Any

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing
from pymc_sae.constants.reading import MAX_HEADER_CANDIDATES
from pymc_sae.errors import DataError
from pymc_sae.tables.numerals import looks_missing, looks_numeric

FilledColumns = dict[int, list[int]]  # by the position of each row that is not empty


def filled_columns(row: Sequence[str]) -> list[int]:
    """List the positions of the cells that hold more than spaces."""
    return [column for column, cell in enumerate(row) if cell.strip()]


def header_position(rows: Sequence[Sequence[str]], title: str, header_row: int | None) -> int:
    """Return the header's position among a table's first rows."""
    filled: FilledColumns = {}
    for position, row in enumerate(rows):
        columns = filled_columns(row)
        if columns:
            filled[position] = columns
    if not filled:
        raise DataError(f"There is nothing in {title}.")
    if header_row is not None:
        if header_row - 1 not in filled:
            raise DataError(f"Row {header_row} of {title} is empty, so it cannot be the header.")
        return header_row - 1

    header = _likeliest_header(rows, filled)
    n_numbers = _count_numbers(rows[header])
    if n_numbers > len(filled[header]) / 2:
        raise DataError(
            f"Row {header + 1} of {title} holds numbers where column names were expected. Add a "
            "header, or name its row with header_row= (--header-row on the command line)."
        )
    _notice_rows_above(filled, header, title, has_numbers=n_numbers > 0)
    return header


def _count_numbers(row: Sequence[str]) -> int:
    return int(looks_numeric(list(row)).sum())


def _likeliest_header(rows: Sequence[Sequence[str]], filled: FilledColumns) -> int:
    """Start at the first row that is over half full, and move down while it looks like a title."""
    width = max(map(len, filled.values()))
    wide_rows = [position for position, columns in filled.items() if len(columns) > width / 2]
    candidates = wide_rows[:MAX_HEADER_CANDIDATES]
    has_numbers = {position: _count_numbers(rows[position]) > 0 for position in candidates}
    table_has_numbers = any(has_numbers.values())

    header = candidates[0]
    for below in candidates[1:]:
        # A row with numbers, or with words for missing ones, is data.
        if has_numbers[below]:
            break
        gap_follows = header + 1 not in filled
        if gap_follows and looks_missing(list(rows[below]))[filled[below]].any():
            break
        # R and pandas leave the first header cell empty, over their row names.
        unnamed_index = filled[below][1:] == filled[header]
        below_is_fuller = len(filled[below]) > len(filled[header]) and not unnamed_index
        set_apart = gap_follows and len(filled[below]) >= len(filled[header])
        is_title = below_is_fuller or (table_has_numbers and (set_apart or has_numbers[header]))
        if not is_title:
            break
        header = below
    return header


def _notice_rows_above(
    filled: FilledColumns, header: int, title: str, *, has_numbers: bool
) -> None:
    """Warn if a row that is taken for a title could be the header, or part of the table."""
    above = [position for position in filled if position < header]
    named = filled[header]

    def may_be_table_row(position: int) -> bool:
        columns = filled[position]
        if position == above[-1] and (has_numbers or columns == named[1:]):
            return True
        fills_most = position + 1 == header and len(columns) > len(named) / 2
        return len(columns) > 1 and (fills_most or len(columns) >= len(named))

    row_numbers = [position + 1 for position in above if may_be_table_row(position)]
    if row_numbers:
        notify(
            f"Row {header + 1} of {title} is taken as the header, and row {listing(row_numbers)} "
            "is left out as a title. To settle it, name the header's row with header_row= "
            "(--header-row on the command line)."
        )


def padded(cells: Sequence[Any], width: int, filler: str | None = "") -> list[Any]:
    """Lengthen a row to at least ``width`` cells."""
    n_lacking = width - len(cells)
    return list(cells) + [filler] * n_lacking


def header_names(header: Sequence[str], width: int) -> list[str]:
    """Trim the header's cells, and name the columns that have none."""
    cells = [cell.strip().strip("\ufeff") for cell in padded(header[:width], width)]
    return [cell or unnamed(position) for position, cell in enumerate(cells)]


def unnamed(position: int) -> str:
    """Name a column that has no header."""
    return f"Unnamed: {position}"
