"""The one way in for every table: a DataFrame, an Arrow stream or a file."""

import os
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.output import PathLike
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.tables.arrow import ArrowSource
from pymc_sae.tables.columns import NumberColumn, holds_numbers, looks_like_codes
from pymc_sae.tables.files.delimited import DelimitedFile
from pymc_sae.tables.files.excel import read_workbook
from pymc_sae.tables.files.header import unnamed
from pymc_sae.tables.files.location import TableFile, reading
from pymc_sae.tables.files.parquet import PARQUET_MAGIC, ParquetFile
from pymc_sae.tables.files.statistical import READERS, StatisticalFile
from pymc_sae.tables.labels import factorize, label_text
from pymc_sae.tables.source import VARIABLE_LABELS, FrameSource, Source

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3

# The first bytes of each format.
_XLSX_MAGIC = b"PK\x03\x04"
_XLS_MAGIC = b"\xd0\xcf\x11\xe0"
_GZIP_MAGIC = b"\x1f\x8b"


def _magic_bytes(path: Path, title: str) -> bytes:
    """Return the first bytes, which tell a file's format. A folder counts as Parquet."""
    if path.is_dir():
        return PARQUET_MAGIC
    if not path.is_file():
        raise DataError(f"Cannot read {title}: it is a pipe or a device. Save it to a file.")
    with path.open("rb") as raw:
        return raw.read(4)


def _open_file(file: TableFile, role: str) -> Source:
    path = Path(file.path).expanduser().absolute()
    title = f"{role} {quoted(path.name)}"
    with reading(title):
        if not path.exists():
            raise DataError(f"Cannot find {role} {os.fspath(file.path)!r}.")
        magic = _magic_bytes(path, title)
        source: Source
        if path.suffix.lower() in READERS:
            source = StatisticalFile(path, file, title)
        elif magic in (_XLSX_MAGIC, _XLS_MAGIC):
            sheet = read_workbook(path, file, title, zipped=magic == _XLSX_MAGIC)
            source = FrameSource(sheet, title)
            source.usual_decimal = None
        elif magic == PARQUET_MAGIC:
            source = ParquetFile(path, title)
        else:
            source = DelimitedFile(path, file, title, gzipped=magic.startswith(_GZIP_MAGIC))
    source.decimal = file.decimal
    source.is_file = True
    source.labels_are_text = magic != PARQUET_MAGIC
    return source


def open_table(table: Any, role: str) -> Source:
    """Open any table that `prepare` accepts; ``role`` names it in messages."""
    if isinstance(table, str | os.PathLike):
        table = TableFile(table)
    if isinstance(table, TableFile):
        return _open_file(table, f"the {role} file" if role else "the file")
    title = f"the {role} table"
    if isinstance(table, pd.DataFrame):
        frame = table.copy(deep=not _COPY_ON_WRITE)
        for name in frame.index.names:  # such as a table of means that groupby made
            if name is not None and name not in frame.columns:
                frame[name] = frame.index.get_level_values(name)
        return FrameSource(frame, title)
    if hasattr(table, "__arrow_c_stream__"):
        with reading(title):
            return ArrowSource(table, title)
    raise DataError(
        f"{role} must be a DataFrame, a table with the Arrow stream interface or a file path, "
        f"not {type(table).__name__}."
    )


def _text_column(column: pd.Series) -> pd.Series:
    codes, labels = factorize(column)
    texts = [label_text(label).strip() for label in labels]
    text_of_code = np.array([*texts, None], dtype=object)  # a missing cell has the code -1
    return pd.Series(text_of_code[codes])


def _number_column(source: Source, frame: pd.DataFrame, name: str) -> pd.Series:
    advice = f", or pass text=[{quoted(name)}] if the column holds labels"
    values = NumberColumn.of(source, name).read(frame, advice)
    if pd.api.types.is_integer_dtype(frame[name]) and not frame[name].hasnans:
        return pd.Series(frame[name].tolist())
    is_exact = (np.abs(values) < 2**53).all()  # beyond this, doubles skip whole numbers
    if is_exact and (values == np.round(values)).all():
        return pd.Series(values.astype(np.int64))
    return pd.Series(values)


def _typed_table(source: Source, as_text: set[str]) -> pd.DataFrame:
    """Read every column as text or as numbers, and leave out the empty unnamed ones."""
    frame = source.read([source.find(name) for name in source.names])
    in_memory = FrameSource(frame, source.title)  # so that no column reads the file again
    in_memory.decimal = source.decimal
    in_memory.usual_decimal = source.usual_decimal
    columns = {}
    for position, name in enumerate(source.names):
        column = frame[name]
        if name == unnamed(position):
            _, labels = factorize(column)
            if not labels:
                continue
        if name in as_text or not holds_numbers(source, column) or looks_like_codes(column):
            columns[name] = _text_column(column)
        elif source.value_labels(name):
            columns[name] = _number_column(source, frame, name)
        else:
            columns[name] = _number_column(in_memory, frame, name)
    return pd.DataFrame(columns)


def read_table(
    path: PathLike,
    *,
    text: str | Sequence[str] = (),
    sheet: str | int | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_row: int | None = None,
    keep_codes: bool = False,
) -> pd.DataFrame:
    """Read a table from a file, however it was saved.

    The format, encoding, separator, decimal mark and header row are detected. A column is read
    as numbers when at least half of its values are numbers, and any other value in it is then an
    error. Codes with leading zeros stay text. A column in which every value has a value label
    is given as those labels.

    Parameters
    ----------
    path : str or path-like
        A CSV or TSV file (also gzipped), an Excel workbook, a Parquet file or folder, or a
        Stata, SPSS or SAS file.
    text : str or sequence of str, optional
        Columns to keep as text, such as area codes. In them ``NA`` is a label.
    sheet, encoding, separator, decimal, header_row, keep_codes : optional
        As in `TableFile`.

    Returns
    -------
    pandas.DataFrame
        The table, without its empty rows and its empty unnamed columns. Any variable labels are in
        ``attrs["variable_labels"]``, from where they reach the report.

    Raises
    ------
    DataError
        If the file cannot be read, can be read in two ways, or has a typo in a number.
    """
    file = TableFile(
        path,
        sheet=sheet,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header_row=header_row,
        keep_codes=keep_codes,
    )
    source = open_table(file, "")
    text_names = [text] if isinstance(text, str) else text
    table = _typed_table(source, {source.find(name) for name in text_names})
    if source.variable_labels():
        table.attrs[VARIABLE_LABELS] = source.variable_labels()
    return table
