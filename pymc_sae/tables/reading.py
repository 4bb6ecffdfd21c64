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
from pymc_sae.tables.files.parquet import ParquetFile
from pymc_sae.tables.files.statistical import READERS, StatisticalFile
from pymc_sae.tables.labels import factorize, label_text
from pymc_sae.tables.source import FrameSource, Source

_COPY_ON_WRITE = int(pd.__version__.split(".")[0]) >= 3


def _open_file(file: TableFile, role: str) -> Source:
    path = Path(file.path).expanduser().absolute()
    title = f"{role} {quoted(path.name)}"
    with reading(title):
        if not path.exists():
            raise DataError(f"Cannot find {role} {os.fspath(file.path)!r}.")
        if path.is_dir():
            magic = b"PAR1"
        elif not path.is_file():
            raise DataError(f"Cannot read {title}: it is a pipe or a device. Save it to a file.")
        else:
            with path.open("rb") as raw:
                magic = raw.read(4)

        source: Source
        if path.suffix.lower() in READERS:
            source = StatisticalFile(path, file, title)
        elif magic in (b"PK\x03\x04", b"\xd0\xcf\x11\xe0"):
            source = FrameSource(read_workbook(path, file, title, zipped=magic[:2] == b"PK"), title)
            source.usual_decimal = None
        elif magic == b"PAR1":
            source = ParquetFile(path, title)
        else:
            source = DelimitedFile(path, file, title, gzipped=magic[:2] == b"\x1f\x8b")
    source.decimal, source.is_file = file.decimal, True
    source.labels_are_text = magic != b"PAR1"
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
    texts = np.array([*(label_text(label).strip() for label in labels), None], dtype=object)
    return pd.Series(texts[codes])


def _number_column(source: Source, frame: pd.DataFrame, name: str) -> pd.Series:
    advice = f", or pass text=[{quoted(name)}] if the column holds labels"
    values = NumberColumn.of(source, name).read(frame, advice)
    if pd.api.types.is_integer_dtype(frame[name]) and not frame[name].hasnans:
        return pd.Series(frame[name].tolist())
    whole = (np.abs(values) < 2**53).all() and (values == np.round(values)).all()
    return pd.Series(values.astype(np.int64) if whole else values)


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
        The table, without its empty rows and its empty unnamed columns.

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
    as_text = {source.find(name) for name in ([text] if isinstance(text, str) else text)}
    frame = source.read([source.find(name) for name in source.names])
    cells = FrameSource(frame, source.title)
    cells.decimal, cells.usual_decimal = source.decimal, source.usual_decimal
    columns = {}
    for position, name in enumerate(source.names):
        column = frame[name]
        if name == unnamed(position) and not factorize(column)[1]:
            continue
        if name in as_text or not holds_numbers(source, column) or looks_like_codes(column):
            columns[name] = _text_column(column)
        else:
            columns[name] = _number_column(
                source if source.value_labels(name) else cells, frame, name
            )
    return pd.DataFrame(columns)
