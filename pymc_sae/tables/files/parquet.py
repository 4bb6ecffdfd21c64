"""Parquet files and folders, streamed by whoever holds a part."""

import mmap
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import pandas as pd
import pyarrow as pa
from pyarrow import dataset, parquet

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing
from pymc_sae.errors import DataError
from pymc_sae.tables.arrow import arrow_frame
from pymc_sae.tables.files.location import StreamedFile, reading
from pymc_sae.tables.source import CHUNK_ROWS, TablePart

PARQUET_MAGIC = b"PAR1"
_OTHER_TABLES = (".csv", ".tsv", ".gz", ".xlsx", ".xls", ".dta", ".sav", ".feather", ".orc")


def _without_arrow_types(path: str) -> Any:
    """Map a file, and hide its list of Arrow types: one that Arrow lacks would shut out all."""
    with Path(path).open("rb") as raw:
        content = mmap.mmap(raw.fileno(), 0, access=mmap.ACCESS_COPY)
    key_start = content.rfind(b"ARROW:schema")
    if key_start >= 0:
        content[key_start] = ord("_")  # in memory alone, since the map is a private copy
    return pa.py_buffer(content)


@dataclass(frozen=True)
class _UntypedFragment:
    """A row group of a file whose Arrow types must be hidden, wherever it is read."""

    path: str
    partition: Any
    row_group: int

    def to_batches(self, **options: Any) -> Any:
        fragment = dataset.ParquetFileFormat().make_fragment(
            _without_arrow_types(self.path),
            partition_expression=self.partition,
            row_groups=[self.row_group],
        )
        return fragment.to_batches(**options)


def _row_groups(file: Any) -> list[tuple[Any, int]]:
    """List a file's fragments, with their numbers of rows."""
    try:
        return [
            (fragment, fragment.row_groups[0].num_rows) for fragment in file.split_by_row_group()
        ]
    except pa.ArrowNotImplementedError:
        metadata = parquet.read_metadata(_without_arrow_types(file.path))
        fragments = []
        for group in range(metadata.num_row_groups):
            fragment = _UntypedFragment(file.path, file.partition_expression, group)
            fragments.append((fragment, metadata.row_group(group).num_rows))
        return fragments


def _schema(file: Path) -> Any:
    try:
        return parquet.read_schema(file)
    except pa.ArrowNotImplementedError:
        return parquet.read_schema(_without_arrow_types(str(file)))


@dataclass(frozen=True)
class _RowGroup:
    """The address of some rows: small to send, and read where it arrives."""

    fragment: Any
    schema: Any
    names: list[str]
    title: str
    rows_before: int
    n_rows: int
    chunk_rows: int

    def frames(self) -> Iterator[pd.DataFrame]:
        first = self.rows_before + 1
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
        files = _files_in(path, title) if path.is_dir() else [path]
        fields = _common_fields(files)
        # Read as text, the label in a folder such as district=007 keeps its zeros.
        folders = files[0].relative_to(path).parts[:-1]
        keys = [name.partition("=")[0] for name in folders if "=" in name]
        folder_fields = [pa.field(key, pa.string()) for key in keys if key not in fields]
        self._dataset = dataset.dataset(
            [file.as_posix() for file in files],
            pa.schema([*fields.values(), *folder_fields]),
            format="parquet",
            partitioning=dataset.partitioning(pa.schema(folder_fields), flavor="hive"),
            partition_base_dir=path.as_posix(),
        )
        self.names = [name for name in self._dataset.schema.names if not name.startswith("__")]

    def parts(self, names: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[TablePart]:
        """Yield one part for each row group."""
        rows_before = 0
        with reading(self.title):
            for file in self._dataset.get_fragments():
                for fragment, n_rows in _row_groups(file):
                    schema = self._dataset.schema
                    yield _RowGroup(
                        fragment, schema, list(names), self.title, rows_before, n_rows, rows
                    )
                    rows_before += n_rows

    def stores_numbers(self, name: str) -> bool:
        """Tell whether the schema gives the column a number type."""
        kind = self._dataset.schema.field(name).type
        return bool(pa.types.is_floating(kind) or pa.types.is_integer(kind))


def _is_parquet(file: Path) -> bool:
    """Go by the name too, so that a part that was cut short is an error and not passed over."""
    with file.open("rb") as raw:
        return file.suffix.lower() == ".parquet" or raw.read(len(PARQUET_MAGIC)) == PARQUET_MAGIC


def _files_in(folder: Path, title: str) -> list[Path]:
    """List a folder's Parquet files, without the notes and markers that writers leave."""
    parts = []
    other_tables = []
    for file in sorted(folder.rglob("*"), key=Path.as_posix):
        hidden = any(name.startswith(("_", ".")) for name in file.relative_to(folder).parts)
        if file.is_file() and not hidden:
            if _is_parquet(file):
                parts.append(file)
            elif file.suffix.lower() in _OTHER_TABLES:
                other_tables.append(file.name)
    if not parts:
        raise DataError(f"Cannot read {title}: it is a folder with no Parquet files.")
    if other_tables:
        notify(f"Only the Parquet files in {title} are read, and not {listing(other_tables)}.")
    return parts


def _common_fields(files: list[Path]) -> dict[str, Any]:
    """Return for each column a type that holds its values in every file."""
    versions: dict[str, list[Any]] = {}
    for file in files:
        for field in _schema(file):
            if field not in versions.setdefault(field.name, []):
                versions[field.name].append(field)
    return {name: _widest(fields) for name, fields in versions.items()}


def _widest(fields: list[Any]) -> Any:
    try:
        schemas = [pa.schema([field]) for field in fields]
        return pa.unify_schemas(schemas, promote_options="permissive")[0].with_nullable(True)
    except pa.ArrowException:
        return pa.field(fields[0].name, pa.large_string())
