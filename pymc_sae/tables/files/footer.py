"""Finding the notes under a table, such as its source."""

import re
from collections.abc import Sequence

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing
from pymc_sae.tables.files.header import filled_columns
from pymc_sae.tables.numerals import looks_numeric

# Such as "Source: census office" or "* in thousands".
_MARKED = re.compile(r"[^\W\d][\w ().]{0,30}:\s+\S|[*†©#]+\s*\w+\s+\w")
_SENTENCE = re.compile(r"\w\W*\s+\W*\w")


def _is_note(row: Sequence[str], width: int, margin: int, *, set_apart: bool) -> bool:
    """Tell whether a row is a note under a table that starts in the column ``margin``."""
    filled = filled_columns(row)
    text = row[filled[0]].strip()
    is_indented = filled[0] > margin
    table_has_one_column = width - margin < 2
    if is_indented or table_has_one_column or looks_numeric([text])[0]:
        return False
    if len(filled) > 1:  # an unquoted comma splits a note, but leaves it shorter than a row
        return len(row) < width and bool(_MARKED.match(text))
    return bool(_MARKED.match(text) or (set_apart and _SENTENCE.search(text)))


def table_end(last: Sequence[Sequence[str]], header: Sequence[str], title: str) -> int:
    """Count how many of the last rows under a header are the table's, and say what the rest are.

    A row that was cut short is no note: a note is marked as one, or is set apart by an empty row.
    """
    margin = filled_columns(header)[0]
    end = len(last)
    notes: list[str] = []
    set_apart = False
    for position, row in enumerate(last):
        if not filled_columns(row):
            set_apart = True
        elif _is_note(row, len(header), margin, set_apart=set_apart):
            end = min(end, position)
            set_apart = True
            notes.append(", ".join(cell.strip() for cell in row if cell.strip()))
        else:  # a row of the table, so nothing above it was a note
            end = len(last)
            notes = []
            set_apart = False
    if notes:
        notify(
            f"Left out the notes under the table in {title}: {listing(notes)}. If one is a row of "
            "the table, fill in its cells."
        )
    return end
