"""Arrow and polars tables in memory, of which only the columns in use are converted."""

import sys
from collections.abc import Iterator, Sequence
from typing import Any

import pandas as pd
import pyarrow as pa

from pymc_sae.tables.source import CHUNK_ROWS, FrameSource, Source, TablePart

_NULLABLE = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}


def _series(column: Any) -> pd.Series:
    try:
        return column.to_pandas(types_mapper=_NULLABLE.get, use_threads=False)
    except (pa.ArrowException, ValueError, OverflowError):
        # Such as a date beyond Python's, or the categoricals of polars.
        if pa.types.is_dictionary(column.type):
            return pa.array(column.to_pylist()).dictionary_encode().to_pandas()
        return column.cast(pa.large_string()).to_pandas()


def arrow_frame(table: Any) -> pd.DataFrame:
    """Convert Arrow data to pandas without rounding long integer keys that have gaps."""
    columns = dict(zip(table.schema.names, map(_series, table.columns), strict=True))
    return pd.DataFrame(columns, index=pd.RangeIndex(table.num_rows), copy=False)


def _is_polars(table: Any) -> bool:
    """Tell whether a table is a polars DataFrame, without importing polars."""
    frame_type = getattr(sys.modules.get("polars"), "DataFrame", None)
    return frame_type is not None and isinstance(table, frame_type)


class ArrowSource(Source):
    """A table with the Arrow stream interface. Each column is converted on first use."""

    def __init__(self, table: Any, title: str) -> None:
        # A stream gives all columns or none, and polars has types that Arrow lacks.
        if _is_polars(table):
            self._table = table.clone()
            self.names = list(table.columns)
        else:
            self._table = pa.table(table)
            self.names = list(self._table.schema.names)
        self.title = title
        self._columns: dict[str, pd.Series] = {}

    def _column(self, name: str) -> Any:
        if isinstance(self._table, pa.Table):
            return self._table.column(name)
        return pa.table(self._table[name].to_frame()).column(0)

    def _convert(self, name: str) -> pd.Series:
        try:
            return _series(self._column(name))
        except pa.ArrowException:
            return pd.Series(list(self._table[name]), dtype=object).infer_objects()

    def read(self, names: Sequence[str]) -> pd.DataFrame:
        """Read the named columns whole."""
        for name in names:
            if name not in self._columns:
                self._columns[name] = self._convert(name)
        return pd.DataFrame({name: self._columns[name] for name in names}, copy=False)

    def parts(self, names: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[TablePart]:
        """Yield the named columns in parts of ``rows`` rows."""
        return FrameSource(self.read(names), self.title).parts(names, rows)
