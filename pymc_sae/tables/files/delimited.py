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

from pymc_sae._runtime.arrays import blocks
from pymc_sae._runtime.limits import MAX_LINE_CHARACTERS, MAX_UNPACKED_BYTES
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.tables.files.encoding import ADVICE, detect_encoding
from pymc_sae.tables.files.footer import table_end
from pymc_sae.tables.files.header import HEAD_ROWS, column_names, header_position
from pymc_sae.tables.files.lines import Lines, check_lines
from pymc_sae.tables.files.location import StreamedFile, TableFile, reading
from pymc_sae.tables.source import CHUNK_ROWS, LoadedPart, Part

_SEPARATORS = "\t;|,"  # on a tie the comma loses, since it may be a decimal mark
_HEAD_CHARACTERS = 1 << 20
_SEP_LINE = re.compile(r'"?sep=([^\n])"?[^\w\n]*\n', re.IGNORECASE)


def _records(text: str, separator: str, count: int) -> tuple[list[list[str]], list[int]]:
    """Parse the first rows, and give the line on which each ends."""
    reader = csv.reader(io.StringIO(text), delimiter=separator)
    rows, ends = [], []
    try:
        for row in itertools.islice(reader, count):
            rows.append(row)
            ends.append(reader.line_num)
    except csv.Error:
        pass  # a wrong separator can make one cell of the whole file
    return rows, ends


def _usual_width(rows: Sequence[Sequence[str]]) -> tuple[int, int]:
    """Give the commonest number of cells in a row, and how many rows have it."""
    widths = Counter(len(row) for row in rows if any(cell.strip() for cell in row))
    return max(widths.items(), key=lambda item: item[::-1], default=(1, 0))


def _detect_separator(text: str) -> str:
    def regular_rows(separator: str) -> int:
        rows = [row for row in _records(text, separator, HEAD_ROWS)[0] if len(row) > 1]
        return _usual_width(rows)[1]

    best = max(_SEPARATORS, key=regular_rows)
    return best if regular_rows(best) else ","


class _Utf8Lines(io.RawIOBase):
    """A text file as UTF-8 bytes with plain line ends, which is what Arrow parses best."""

    def __init__(self, text: IO[str], characters: int) -> None:
        self._text, self._left = text, characters

    def readable(self) -> bool:
        return True

    def read(self, size: int = -1) -> bytes:
        text = self._text.read(max(size // 4, 1)).replace("\x1a", "")[: self._left]
        self._left -= len(text)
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
            head = self._decoded(text)
        declared = _SEP_LINE.match(head)
        head = head[declared.end() :] if declared else head
        self._separator = file.separator or (declared[1] if declared else _detect_separator(head))

        rows, ends = _records(head, self._separator, HEAD_ROWS + (file.header_row or 0))
        self._declared = bool(declared)
        try:
            header = header_position(rows, title, file.header_row)
        except DataError:
            self._checked_lines(_usual_width(rows)[0])  # a stray quote may be the cause
            raise
        named = max(position for position, cell in enumerate(rows[header]) if cell.strip()) + 1
        width = _usual_width(rows[header + 1 :] or rows[header:])[0]
        if width > len(rows[header]) and any(
            cell.strip() for row in rows[header + 1 :] for cell in row[len(rows[header]) :]
        ):
            width = len(rows[header])  # surplus cells are an error, reported with their row
        self.names = column_names(rows[header], max(width, named))
        self._header = [*rows[header], *[""] * len(self.names)][: len(self.names)]
        self._lines_above = ends[header] + bool(declared)
        self._characters_above = sum(map(len, itertools.islice(io.StringIO(head), ends[header])))
        self._first_row = header + 2
        self.decimal = file.decimal
        self.usual_decimal = "." if self._separator == "," else None

    def _open_bytes(self) -> IO[bytes]:
        return cast(IO[bytes], gzip.open(self.path) if self._gzipped else self.path.open("rb"))

    def _open_text(self) -> IO[str]:
        return io.TextIOWrapper(self._open_bytes(), self._encoding, newline=None)

    def _decoded(self, text: IO[str]) -> str:
        try:
            head = text.read(_HEAD_CHARACTERS)
        except UnicodeError as error:
            raise self._wrong_encoding() from error
        complete = head if len(head) < _HEAD_CHARACTERS else head[: head.rfind("\n") + 1]
        return complete.lstrip("\ufeff").replace("\x1a", "")

    def _wrong_encoding(self) -> DataError:
        return DataError(
            f"Cannot read {self.title} as {self._encoding}. Name its encoding {ADVICE}."
        )

    def _whole_lines(self, text: IO[str], characters: int, lines_above: int) -> str:
        """Read so many characters and the rest of their last line, unless it is past the limit."""
        start = text.read(characters)
        chunk = start + text.readline(MAX_LINE_CHARACTERS + 1)
        if len(chunk.removesuffix("\n")) - (start.rfind("\n") + 1) > MAX_LINE_CHARACTERS:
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
                first = self._whole_lines(text, 0, lines_above=0).lstrip("\ufeff")
                chunk = self._whole_lines(text, 0, lines_above=1) if self._declared else first
                lines_above = int(self._declared)
                while chunk:
                    yield chunk.replace("\x1a", "")
                    lines_above += chunk.count("\n")
                    chunk = self._whole_lines(text, _HEAD_CHARACTERS, lines_above)
            except UnicodeError as error:
                raise self._wrong_encoding() from error

    def _checked_lines(self, width: int) -> Lines:
        return check_lines(self._chunks(), self._separator, width, self.title)

    @functools.cached_property
    def _body_characters(self) -> int:
        """The length of the text between the header and any notes."""
        lines = self._checked_lines(len(self.names))
        left, last = lines.characters - self._characters_above, list[str]()
        for line in reversed(lines.last):
            if len(line) > left:
                break
            last.insert(0, line)
            left -= len(line)
        # A line too long for Python's reader is no note.
        rows = [(_records(line, self._separator, 1)[0] or [["0"]])[0] for line in last]
        return left + sum(map(len, last[: table_end(rows, self._header, self.title)]))

    def _batches(self, blank: list[int]) -> Iterator[pa.RecordBatch]:
        """Yield the rows. Empty ones of another length are left out, and listed in ``blank``."""
        ragged: list[Any] = []

        def judge(row: Any) -> str:
            cells = _records(row.text, self._separator, 1)[0]
            if cells and not "".join(cells[0]).strip():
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
                    arrow_csv.ReadOptions(column_names=keys, block_size=1 << 23, use_threads=False),
                    arrow_csv.ParseOptions(
                        delimiter=self._separator,
                        newlines_in_values=True,
                        ignore_empty_lines=False,
                        invalid_row_handler=judge,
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

    def parts(self, names: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[Part]:
        """Yield the named columns as text, without the rows that are wholly empty."""
        first, blank = self._first_row, list[int]()
        for batch in self._batches(blank):
            filled = np.zeros(batch.num_rows, dtype=bool)
            for cells in batch.columns:
                if not filled.all():
                    filled |= np.asarray(pc.not_equal(pc.utf8_trim_whitespace(cells), ""))
            index = pd.RangeIndex(first, first + batch.num_rows + len(blank))
            index = index.difference(blank)[: batch.num_rows] if blank else index
            first = index[-1] + 1 if len(index) else first
            columns = {
                name: pd.arrays.ArrowExtensionArray(
                    pc.utf8_trim_whitespace(batch.column(self.names.index(name)))
                )
                for name in names
            }
            frame = pd.DataFrame(columns, index=index)[filled]
            for block in blocks(len(frame), rows):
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
