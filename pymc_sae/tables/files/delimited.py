"""CSV and TSV files, streamed."""

import codecs
import csv
import functools
import gzip
import io
import itertools
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import IO, Any, cast

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv as arrow_csv

from pymc_sae._runtime.arrays import Bools, slices
from pymc_sae._runtime.limits import MAX_LINE_CHARACTERS, MAX_UNPACKED_BYTES
from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.reading import HEAD_ROWS
from pymc_sae.errors import DataError
from pymc_sae.tables.files.encoding import ADVICE, detect_encoding
from pymc_sae.tables.files.footer import table_end
from pymc_sae.tables.files.header import filled_columns, header_names, header_position, padded
from pymc_sae.tables.files.lines import Lines, check_lines
from pymc_sae.tables.files.location import StreamedFile, TableFile, reading
from pymc_sae.tables.source import CHUNK_ROWS, LoadedPart, TablePart

_SEPARATORS = "\t;|,"  # on a tie the comma loses, since it may be a decimal mark
_HEAD_CHARACTERS = 1 << 20
_ARROW_BLOCK_BYTES = 1 << 23
_MAX_UTF8_BYTES = 4  # of one character
_DOS_END_OF_FILE = "\x1a"
_BYTE_ORDER_MARK = "\ufeff"
_SEP_LINE = re.compile(r'"?sep=([^\n])"?[^\w\n]*\n', re.IGNORECASE)


def _records(text: str, separator: str, count: int) -> tuple[list[list[str]], list[int]]:
    """Parse the first rows, and return the line on which each ends."""
    reader = csv.reader(io.StringIO(text), delimiter=separator)
    rows = []
    end_lines = []
    try:
        for row in itertools.islice(reader, count):
            rows.append(row)
            end_lines.append(reader.line_num)
    except csv.Error:
        pass  # a wrong separator can make one cell of the whole file
    return rows, end_lines


def _usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    """Return the commonest number of cells in a row, and how many rows have it."""
    widths = Counter(len(row) for row in rows if filled_columns(row))
    if not widths:
        return 1, 0
    usual = max(widths, key=lambda width: (widths[width], width))  # on a tie, the wider
    return usual, widths[usual]


def _detect_separator(text: str) -> str:
    """Return the separator under which the most rows have the same number of cells."""

    def regular_rows(separator: str) -> int:
        rows, _ = _records(text, separator, HEAD_ROWS)
        _, n_rows = _usual_width([row for row in rows if len(row) > 1])
        return n_rows

    best = max(_SEPARATORS, key=regular_rows)
    return best if regular_rows(best) else ","


def _table_width(header: list[str], body: list[list[str]]) -> int:
    """Count a table's columns, from its header and the first rows under it."""
    width, _ = _usual_width(body or [header])
    has_surplus = any(cell.strip() for row in body for cell in row[len(header) :])
    if width > len(header) and has_surplus:
        width = len(header)  # surplus cells are an error, reported with their row
    last_named = max(position for position, cell in enumerate(header) if cell.strip())
    return max(width, last_named + 1)


def _filled_rows(batch: pa.RecordBatch) -> Bools:
    """Flag the rows that have anything but spaces in them."""
    filled = np.zeros(batch.num_rows, dtype=bool)
    for cells in batch.columns:
        if filled.all():
            break
        filled |= np.asarray(pc.not_equal(pc.utf8_trim_whitespace(cells), ""))
    return filled


class _Utf8Lines(io.RawIOBase):
    """A text file as UTF-8 bytes with plain line ends, which is what Arrow parses best."""

    def __init__(self, text: IO[str], characters: int) -> None:
        self._text = text
        self._characters_left = characters

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        text = self._text.read(max(size // _MAX_UTF8_BYTES, 1))
        text = text.replace(_DOS_END_OF_FILE, "")[: self._characters_left]
        self._characters_left -= len(text)
        return text.encode()


class DelimitedFile(StreamedFile):
    """A text file of separated cells. Rows are numbered as a spreadsheet shows them."""

    def __init__(self, path: Path, file: TableFile, title: str, *, gzipped: bool) -> None:
        super().__init__(path, title)
        self._gzipped = gzipped
        with self._open_bytes() as raw:
            encoding = codecs.lookup(file.encoding or detect_encoding(raw, title)).name
        self._encoding = "utf-8-sig" if encoding == "utf-8" else encoding
        with self._open_text() as text:
            head = self._read_head(text)

        sep_line = _SEP_LINE.match(head)  # Excel's way to name the separator
        self._has_sep_line = sep_line is not None
        if sep_line:
            head = head[sep_line.end() :]
            self._separator = file.separator or sep_line[1]
        else:
            self._separator = file.separator or _detect_separator(head)
        self._read_header(head, file.header_row)
        self.decimal = file.decimal
        self.usual_decimal = "." if self._separator == "," else None

    def _read_header(self, head: str, header_row: int | None) -> None:
        """Name the columns, and note where the rows begin."""
        rows, end_lines = _records(head, self._separator, HEAD_ROWS + (header_row or 0))
        try:
            position = header_position(rows, self.title, header_row)
        except DataError:
            usual_width, _ = _usual_width(rows)
            self._checked_lines(usual_width)  # a stray quote may be the cause
            raise
        header = rows[position]
        width = _table_width(header, rows[position + 1 :])
        self.names = header_names(header, width)
        self._header = padded(header[:width], width)
        self._lines_above = end_lines[position]
        self._characters_above = sum(
            len(line) for line in itertools.islice(io.StringIO(head), end_lines[position])
        )
        if self._has_sep_line:
            self._lines_above += 1
        self._first_row = position + 2  # the row after the header, counted from 1

    def _open_bytes(self) -> IO[bytes]:
        return cast(IO[bytes], gzip.open(self.path) if self._gzipped else self.path.open("rb"))

    def _open_text(self) -> IO[str]:
        return io.TextIOWrapper(self._open_bytes(), self._encoding, newline=None)

    def _read_head(self, text: IO[str]) -> str:
        """Return the start of the text, in whole lines."""
        try:
            head = text.read(_HEAD_CHARACTERS)
        except UnicodeError as error:
            raise self._wrong_encoding() from error
        if len(head) >= _HEAD_CHARACTERS:
            head = head[: head.rfind("\n") + 1]
        return head.lstrip(_BYTE_ORDER_MARK).replace(_DOS_END_OF_FILE, "")

    def _wrong_encoding(self) -> DataError:
        return DataError(
            f"Cannot read {self.title} as {self._encoding}. Name its encoding {ADVICE}."
        )

    def _whole_lines(self, text: IO[str], characters: int, lines_above: int) -> str:
        """Read so many characters and the rest of their last line, unless it is past the limit."""
        start = text.read(characters)
        chunk = start + text.readline(MAX_LINE_CHARACTERS + 1)
        last_line_start = start.rfind("\n") + 1
        if len(chunk.removesuffix("\n")) - last_line_start > MAX_LINE_CHARACTERS:
            line = lines_above + start.count("\n") + 1
            raise DataError(
                f"Line {line:,} of {self.title} is over the limit of {MAX_LINE_CHARACTERS:,} "
                "characters. The file may be damaged. If not, remove its longest column, or save "
                "it as Parquet."
            )
        return chunk

    def _chunks(self) -> Iterator[str]:
        """Yield the text from the first row on, many whole lines at a time."""
        with reading(self.title), self._open_text() as text:
            try:
                lines_above = 0
                chunk = self._whole_lines(text, 0, lines_above).lstrip(_BYTE_ORDER_MARK)
                if self._has_sep_line:
                    lines_above = 1
                    chunk = self._whole_lines(text, 0, lines_above)
                while chunk:
                    yield chunk.replace(_DOS_END_OF_FILE, "")
                    lines_above += chunk.count("\n")
                    chunk = self._whole_lines(text, _HEAD_CHARACTERS, lines_above)
            except UnicodeError as error:
                raise self._wrong_encoding() from error

    def _checked_lines(self, width: int) -> Lines:
        return check_lines(self._chunks(), self._separator, width, self.title)

    def _cells(self, line: str) -> list[str] | None:
        """Return the cells of one row, or None if Python's reader cannot parse it."""
        rows, _ = _records(line, self._separator, 1)
        return rows[0] if rows else None

    @functools.cached_property
    def _body_characters(self) -> int:
        """The length of the text between the header and any notes."""
        lines = self._checked_lines(len(self.names))
        before_last_lines = lines.characters - self._characters_above
        last_lines: list[str] = []
        for line in reversed(lines.last):
            if len(line) > before_last_lines:  # it is the header
                break
            last_lines.insert(0, line)
            before_last_lines -= len(line)
        last_rows = []
        for line in last_lines:
            cells = self._cells(line)
            # A line too long to parse is no note, and a number never passes for one.
            last_rows.append(["0"] if cells is None else cells)
        n_kept = table_end(last_rows, self._header, self.title)
        return before_last_lines + sum(map(len, last_lines[:n_kept]))

    def _batches(self, blank: list[int]) -> Iterator[pa.RecordBatch]:
        """Yield the rows. Empty ones of another length are left out, and listed in ``blank``."""
        ragged: list[Any] = []

        def skip_if_blank(row: Any) -> str:
            cells = self._cells(row.text)
            if cells is not None and not "".join(cells).strip():
                blank.append(row.number + self._first_row - 1)
                return "skip"
            ragged.append(row)
            return "error"

        keys = [str(position) for position in range(len(self.names))]
        with reading(self.title), self._open_text() as text:
            try:
                for _ in range(self._lines_above):
                    text.readline()
                yield from arrow_csv.open_csv(
                    _Utf8Lines(text, self._body_characters),
                    arrow_csv.ReadOptions(
                        column_names=keys, block_size=_ARROW_BLOCK_BYTES, use_threads=False
                    ),
                    arrow_csv.ParseOptions(
                        delimiter=self._separator,
                        newlines_in_values=True,
                        ignore_empty_lines=False,
                        invalid_row_handler=skip_if_blank,
                    ),
                    arrow_csv.ConvertOptions(column_types=dict.fromkeys(keys, pa.string())),
                )
            except UnicodeError as error:
                raise self._wrong_encoding() from error
            except pa.ArrowInvalid as error:
                if ragged:
                    raise self._ragged(ragged[0]) from None
                if "Empty CSV" not in str(error):
                    raise

    def _ragged(self, row: Any) -> DataError:
        return DataError(
            f"Row {row.number + self._first_row - 1} of {self.title} has {row.actual_columns} "
            f"cells where the header has {row.expected_columns}: {quoted(row.text)}. Correct the "
            f"row or, if {quoted(self._separator)} is not the separator, name it with separator= "
            "in read_table or TableFile (--separator on the command line)."
        )

    def parts(self, names: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[TablePart]:
        """Yield the named columns as text, without the rows that are wholly empty."""
        next_row = self._first_row
        skipped_rows: list[int] = []
        for batch in self._batches(skipped_rows):
            filled = _filled_rows(batch)
            index = pd.RangeIndex(next_row, next_row + batch.num_rows + len(skipped_rows))
            if skipped_rows:
                index = index.difference(skipped_rows)[: batch.num_rows]
            if len(index):
                next_row = index[-1] + 1
            columns = {
                name: pd.arrays.ArrowExtensionArray(
                    pc.utf8_trim_whitespace(batch.column(self.names.index(name)))
                )
                for name in names
            }
            frame = pd.DataFrame(columns, index=index)[filled]
            for block in slices(len(frame), rows):
                yield LoadedPart(frame.iloc[block])

    def read(self, names: Sequence[str]) -> pd.DataFrame:
        """Read the named columns whole."""
        if self._gzipped:
            with reading(self.title), self._open_bytes() as raw:
                if raw.seek(MAX_UNPACKED_BYTES + 1) > MAX_UNPACKED_BYTES:
                    raise DataError(
                        f"Unpacked, {self.title} is over the limit of "
                        f"{MAX_UNPACKED_BYTES / 1e9:g} GB for a file that is read whole. Only a "
                        "census, which is streamed, may be larger."
                    )
        return super().read(names)
