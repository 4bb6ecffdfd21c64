"""A file with the options for reading it."""

import codecs
import errno
import os
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

from pymc_sae._runtime.arguments import choose, truth_value, whole_number
from pymc_sae._runtime.output import PathLike
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.tables.source import Source


@dataclass(frozen=True)
class TableFile:
    """A file to give to `prepare`, with options for what cannot be detected.

    A plain path serves when no option is needed.

    Parameters
    ----------
    path : str or path-like
        A CSV or TSV file (also gzipped), an Excel workbook, a Parquet file or folder, or a
        Stata, SPSS or SAS file.
    sheet : str or int, optional
        A workbook's sheet, by name or by position from 0.
    encoding : str, optional
        The text encoding, such as ``"cp1250"``.
    separator : str, optional
        The character between the cells of a text file.
    decimal : {".", ","}, optional
        The decimal mark of numbers that are stored as text.
    header_row : int, optional
        The row that holds the column names, counted from 1 as a spreadsheet does.
    keep_codes : bool
        Whether to ignore the value labels of a Stata or SPSS file, and show its codes.
    """

    path: PathLike
    _: KW_ONLY
    sheet: str | int | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_row: int | None = None
    keep_codes: bool = False

    def __post_init__(self) -> None:
        if not isinstance(self.path, str | os.PathLike):
            raise DataError(f"path must name a file, not be a {type(self.path).__name__}.")
        truth_value("keep_codes", self.keep_codes)
        if self.decimal is not None:
            choose("decimal", self.decimal, (".", ","))
        if self.header_row is not None:
            whole_number("header_row", self.header_row, 1)
        if self.separator is not None and (
            len(self.separator.encode()) != 1 or self.separator in '"\r\n'
        ):
            raise DataError(f"separator must be one character, not {quoted(self.separator)}.")
        if self.encoding is not None:
            try:
                "".encode(self.encoding)
                codecs.lookup(self.encoding)
            except LookupError:
                raise DataError(
                    f"{quoted(self.encoding)} is not an encoding. Try 'utf-8' or 'cp1252'."
                ) from None


class StreamedFile(Source):
    """A file that is read when its cells are needed, and so must not change."""

    is_file = True

    def __init__(self, path: Path, title: str) -> None:
        self.path = path
        self.title = title
        self._opened_as = self._stamp()

    def _stamp(self) -> list[tuple[int, int]]:
        """Return each file's size and time of last change."""
        files = sorted(self.path.rglob("*")) if self.path.is_dir() else [self.path]
        return [(file.stat().st_size, file.stat().st_mtime_ns) for file in files if file.is_file()]

    def check_unchanged(self) -> None:
        """Refuse to go on if the file is not what it was when it was opened."""
        if self._stamp() != self._opened_as:
            raise DataError(
                f"Since prepare read it, {self.title} has been changed, moved or deleted. "
                "Call prepare again."
            )


def _diagnosis(error: Exception) -> str:
    if isinstance(error, OSError) and error.errno not in (None, errno.EINVAL):
        return "Check that you may read it, and that no other program has it open."
    says_unsupported = re.search("unsupported|not supp", str(error), re.IGNORECASE)
    if isinstance(error, NotImplementedError) or says_unsupported:
        return "It uses a feature that cannot be read here. Save it again in another format."
    return "It may be damaged or cut short."


@contextmanager
def reading(title: str) -> Iterator[None]:
    """Report whatever a format's library raises on a file as bad input."""
    try:
        yield
    except (DataError, MemoryError, Warning):
        raise
    except Exception as error:
        reason = getattr(error, "strerror", None) or str(error).strip() or type(error).__name__
        raise DataError(
            f"Cannot read {title}: {quoted(reason.splitlines()[0])}. {_diagnosis(error)}"
        ) from error
