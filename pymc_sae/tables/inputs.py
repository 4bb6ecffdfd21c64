"""Knowing an input again: by its file's bytes, or else by its values."""

import hashlib
import os
from collections.abc import Iterable
from dataclasses import fields
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from pymc_sae._runtime.present.python_text import Code, call, python_text, variable
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.tables.files.location import TableFile, reading

_SHAPEFILE_PARTS = (".shx", ".dbf", ".prj", ".cpg")
IN_MEMORY = "(in memory)"


class Input(NamedTuple):
    """One thing that was read. Its file's folder is left out, since reports are published."""

    role: str  # such as "sample"
    name: str
    digest: str  # SHA-256, of a file's bytes or else of the values that were used


def _digest_of_file(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _digest_of_folder(folder: Path) -> str:
    files = sorted(path for path in folder.rglob("*") if path.is_file())
    lines = [f"{_digest_of_file(path)}  {path.relative_to(folder).as_posix()}\n" for path in files]
    return hashlib.sha256("".join(lines).encode(errors="surrogateescape")).hexdigest()


def _with_its_parts(path: Path) -> list[Path]:
    """Add the files beside a shapefile, which hold its labels and its coordinate system."""
    if path.suffix.lower() != ".shp":
        return [path]
    spellings = [case(suffix) for suffix in _SHAPEFILE_PARTS for case in (str.lower, str.upper)]
    found = {
        suffix.lower(): suffix for suffix in spellings[::-1] if path.with_suffix(suffix).is_file()
    }
    return [path, *(path.with_suffix(found[suffix]) for suffix in sorted(found))]


def file_inputs(role: str, path: str | os.PathLike[str]) -> list[Input]:
    """Digest a file, each file of a shapefile, or a folder as a whole."""
    location = Path(path).expanduser().absolute()
    title = f"the {role} file {quoted(location.name)}"
    with reading(title):
        if location.is_dir():
            return [Input(role, location.name, _digest_of_folder(location))]
        if not location.exists():
            raise DataError(f"Cannot find the {role} file {os.fspath(path)!r}.")
        if not location.is_file():
            raise DataError(f"Cannot read {title}: it is a pipe or a device. Save it to a file.")
        return [Input(role, each.name, _digest_of_file(each)) for each in _with_its_parts(location)]


def digest_of_values(frames: Iterable[pd.DataFrame]) -> str:
    """Digest tables in memory, whatever their indexes are."""
    digest = hashlib.sha256()
    for frame in frames:
        for name, column in frame.items():
            digest.update(str(name).encode(errors="backslashreplace"))
            if column.dtype == object:  # whose cells may be of any type
                column = column.map(str)
            digest.update(pd.util.hash_pandas_object(column, index=False).to_numpy("<u8").tobytes())
    return digest.hexdigest()


def path_of(table: Any) -> str | os.PathLike[str] | None:
    """Give the path of a table or of outlines, unless they are in memory."""
    if isinstance(table, TableFile):
        return table.path
    return table if isinstance(table, str | os.PathLike) else None


def as_argument(role: str, table: Any) -> Code:
    """Write an input for a call: its file's name with any options, or else a variable."""
    path = path_of(table)
    if path is None:
        return variable(role)
    name = Path(path).absolute().name
    options = {}
    if isinstance(table, TableFile):
        for option in fields(table):
            value = getattr(table, option.name)
            if option.kw_only and value != option.default:
                options[option.name] = value
    return call("sae.TableFile", name, **options) if options else Code(python_text(name))
