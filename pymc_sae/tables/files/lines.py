"""Accounting for every line of a delimited file, before any is parsed as a row.

A parser takes all that follows an opening quote as one cell, so a stray quote hides rows from it.
"""

import re
from collections.abc import Iterable
from dataclasses import dataclass

from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.reading import MAX_NOTE_ROWS
from pymc_sae.errors import DataError
from pymc_sae.tables.numerals import looks_missing, looks_numeric

_QUOTED_TEXT = r'(?:[^"\n]++|"")*+'
_CLOSING = re.compile(rf'{_QUOTED_TEXT}"')


@dataclass(frozen=True)
class Lines:
    """What a pass over the whole text found."""

    characters: int
    last: list[str]  # the final lines that are each a whole row, with their line ends


class _Quotes:
    """Follows quoted cells from line to line, and refuses one that hides rows."""

    def __init__(self, separator: str, width: int, title: str) -> None:
        self._separator = separator
        self._width = width
        self._title = title
        mark = re.escape(separator)
        self._whole_cell = re.compile(rf'(?<![^{mark}\n])"{_QUOTED_TEXT}"')
        # Stops at the first quote that opens a cell and is not closed on its line.
        self._plain = re.compile(rf'(?:[^"]++|{self._whole_cell.pattern}|(?<=[^{mark}\n])")*+')
        self.row = 1
        self.opening: str | None = None  # the first line of the row whose cell is still open

    def _leaves_open(self, text: str, start: int = 0) -> bool:
        return '"' in text and self._plain.fullmatch(text, start) is None

    def passes(self, chunk: str) -> bool:
        """Take in many lines at once, if each is a row of its own."""
        if self.opening is not None or self._leaves_open(chunk):
            return False
        self.row += chunk.count("\n")
        return True

    def take(self, line: str) -> bool:
        """Take in one line, and tell whether it is a row of its own."""
        if self.opening is None:
            if self._leaves_open(line):
                self.opening = line
                return False
            self.row += 1
            return True
        closing = _CLOSING.match(line)
        if self._is_row(line, inside=closing is None):
            raise self.refusal("takes in the rows below it")
        if closing:
            next_character = line[closing.end() :].lstrip(" ")[:1]
            if next_character not in ("", "\n", self._separator):
                raise self.refusal("is not closed at the end of a cell")
            if not self._leaves_open(line, closing.end()):
                self.row += 1
                self.opening = None
        return False

    def _cells(self, line: str) -> list[str]:
        def masked(cell: re.Match[str]) -> str:
            return cell[0].replace(self._separator, "")

        cells = self._whole_cell.sub(masked, line).split(self._separator)
        return [cell.strip('"\n') for cell in cells]

    def _is_row(self, line: str, *, inside: bool) -> bool:
        """Tell a row from a line of prose: it has the table's cells, with numbers in place.

        ``inside`` says that the open cell goes on past the end of this line.
        """
        cells = self._cells(line)
        if len(cells) != self._width:
            return False
        is_number = looks_numeric(cells)
        opening_cells = self._cells(self.opening or "")
        if len(opening_cells) != self._width:
            return inside and bool(is_number.any())
        expects_number = looks_numeric(opening_cells)
        fits_number = is_number | looks_missing(cells)
        return bool(fits_number[expects_number].sum() >= expects_number.sum() / 2)

    def refusal(self, fault: str) -> DataError:
        """Name the row on which the open cell began."""
        return DataError(
            f"Row {self.row} of {self._title} has a quote that {fault}, so rows would be lost: "
            f"{quoted((self.opening or '').strip())}. Remove or close the quote. If the cell does "
            "span several lines, remove its line breaks."
        )


def check_lines(chunks: Iterable[str], separator: str, width: int, title: str) -> Lines:
    """Refuse stray quotes. Each chunk holds whole lines, and a row has ``width`` cells."""
    quotes = _Quotes(separator, width, title)
    characters = 0
    last: list[str] = []
    for chunk in chunks:
        characters += len(chunk)
        if quotes.passes(chunk):
            last += _split(_tail(chunk, MAX_NOTE_ROWS))
        else:
            for line in _split(chunk):
                if quotes.take(line):
                    last.append(line)
                else:
                    last.clear()
        del last[:-MAX_NOTE_ROWS]
    if quotes.opening is not None:
        raise quotes.refusal("is never closed")
    return Lines(characters, last)


def _tail(text: str, n_lines: int) -> str:
    """Return the last ``n_lines`` whole lines, and any unfinished line after them."""
    if text.count("\n") <= n_lines:
        return text
    before = text.rsplit("\n", n_lines + 1)[0]
    return text[len(before) + 1 :]


def _split(text: str) -> list[str]:
    """Split at line feeds alone, and keep them."""
    return re.findall(r"[^\n]*\n|[^\n]+", text)
