"""Finding the header under any title rows."""

from collections.abc import Sequence

from pymc_sae._runtime.present.text import listing, notify
from pymc_sae.errors import DataError
from pymc_sae.tables.numerals import looks_missing, looks_numeric

HEAD_ROWS = 200


def header_position(rows: Sequence[Sequence[str]], title: str, header_row: int | None) -> int:
    """Give the header's position among a table's first rows."""
    filled = {
        position: columns
        for position, row in enumerate(rows)
        if (columns := [column for column, cell in enumerate(row) if cell.strip()])
    }
    if not filled:
        raise DataError(f"There is nothing in {title}.")
    if header_row is not None:
        if header_row - 1 not in filled:
            raise DataError(f"Row {header_row} of {title} is empty, so it cannot be the header.")
        return header_row - 1

    width = max(map(len, filled.values()))
    wide = [position for position, columns in filled.items() if 2 * len(columns) > width]
    numbers = {position: int(looks_numeric(list(rows[position])).sum()) for position in wide[:20]}
    header = wide[0]
    for below in wide[1:20]:
        if numbers[below] or (
            header + 1 not in filled and looks_missing(list(rows[below]))[filled[below]].any()
        ):
            break
        # R and pandas leave the first header cell empty, over their row names.
        unnamed_index = filled[below][1:] == filled[header]
        fuller = len(filled[below]) > len(filled[header]) and not unnamed_index
        set_apart = header + 1 not in filled and len(filled[below]) >= len(filled[header])
        if not (fuller or (any(numbers.values()) and (set_apart or numbers[header]))):
            break
        header = below
    if 2 * numbers[header] > len(filled[header]):
        raise DataError(
            f"Row {header + 1} of {title} holds numbers where column names were expected. Add a "
            "header, or name its row with header_row= (--header-row on the command line)."
        )
    _notice_rows_above(filled, header, title, has_numbers=numbers[header] > 0)
    return header


def _notice_rows_above(
    filled: dict[int, list[int]], header: int, title: str, *, has_numbers: bool
) -> None:
    """Say so if a row that is taken for a title could be the header, or part of the table."""
    above, named = [position for position in filled if position < header], filled[header]

    def is_doubtful(position: int) -> bool:
        columns = filled[position]
        if position == above[-1] and (has_numbers or columns == named[1:]):
            return True
        fills_most = position + 1 == header and 2 * len(columns) > len(named)
        return len(columns) > 1 and (fills_most or len(columns) >= len(named))

    doubtful = [position + 1 for position in above if is_doubtful(position)]
    if doubtful:
        notify(
            f"Row {header + 1} of {title} is taken as the header, and row {listing(doubtful)} is "
            "left out as a title. To settle it, name the header's row with header_row= "
            "(--header-row on the command line)."
        )


def column_names(header: Sequence[str], width: int) -> list[str]:
    """Trim the header's cells, and name the columns that have none."""
    cells = [cell.strip().strip("\ufeff") for cell in header] + [""] * (width - len(header))
    return [cell or unnamed(position) for position, cell in enumerate(cells[:width])]


def unnamed(position: int) -> str:
    """Name a column that has no header."""
    return f"Unnamed: {position}"
