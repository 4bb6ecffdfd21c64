"""Parquet files and folders, streamed by whoever holds a part."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import dataset

from pymc_sae.tables.files.location import StreamedFile, reading
from pymc_sae.tables.source import CHUNK_ROWS, Part


def arrow_frame(table: Any) -> pd.DataFrame:
    """Convert Arrow data to pandas without rounding long integer keys that have gaps."""
    nullable = {pa.int64(): pd.Int64Dtype(), pa.uint64(): pd.UInt64Dtype()}
    return table.to_pandas(types_mapper=nullable.get, ignore_metadata=True, use_threads=False)


@dataclass(frozen=True)
class _RowGroup:
    """The address of some rows: small to send, and read where it arrives."""

    fragment: Any
    schema: Any
    names: list[str]
    title: str
    first: int
    n_rows: int
    chunk_rows: int

    def frames(self) -> Iterator[pd.DataFrame]:
        first = self.first + 1
        with reading(self.title):
            for batch in self.fragment.to_batches(
                schema=self.schema,
                columns=self.names,
                batch_size=self.chunk_rows,
                batch_readahead=0,
                use_threads=False,
            ):
                if batch.num_rows:
                    yield arrow_frame(batch).set_axis(range(first, first + batch.num_rows))
                first += batch.num_rows


class ParquetFile(StreamedFile):
    """A Parquet file, or a folder of them. Rows are numbered from 1."""

    workers_can_read = True

    def __init__(self, path: Path, title: str) -> None:
        super().__init__(path, title)
        self._dataset = dataset.dataset(path, format="parquet", partitioning=_as_text(path))
        self.names = [name for name in self._dataset.schema.names if not name.startswith("__")]

    def parts(self, names: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[Part]:
        """Yield one part for each row group."""
        first = 0
        with reading(self.title):
            for file in self._dataset.get_fragments():
                for fragment in file.split_by_row_group():
                    count = fragment.row_groups[0].num_rows
                    schema = self._dataset.schema
                    yield _RowGroup(fragment, schema, list(names), self.title, first, count, rows)
                    first += count

    def stores_numbers(self, name: str) -> bool:
        """Tell whether the schema gives the column a number type."""
        kind = self._dataset.schema.field(name).type
        return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def _as_text(path: Path) -> Any:
    """Read the labels in folder names such as ``district=007`` as text."""
    first = next(path.rglob("*=*/*.parquet"), None) if path.is_dir() else None
    if first is None:
        return None
    keys = [part.partition("=")[0] for part in first.relative_to(path).parts[:-1] if "=" in part]
    return dataset.partitioning(pa.schema([(key, pa.string()) for key in keys]), flavor="hive")
