"""Stata, SPSS and SAS files."""

from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae.errors import DataError
from pymc_sae.tables.files.encoding import ADVICE
from pymc_sae.tables.files.location import StreamedFile, TableFile, reading
from pymc_sae.tables.source import CHUNK_ROWS, FrameSource, TablePart
from pymc_sae.tables.value_labels import ValueLabels

READERS = {
    ".dta": "read_dta",
    ".sav": "read_sav",
    ".zsav": "read_sav",
    ".sas7bdat": "read_sas7bdat",
    ".xpt": "read_xport",
}


def _as_typed(stored: pd.Series) -> pd.Series:
    """Recover the decimals that were typed into Stata's single precision. Whole numbers stay."""
    typed = stored.to_numpy(np.float32).astype(str).astype(float)
    return stored.where(stored == np.round(stored), typed)


class StatisticalFile(StreamedFile):
    """Each column is read on first use, and then kept. Rows are numbered from 1."""

    def __init__(self, path: Path, file: TableFile, title: str) -> None:
        super().__init__(path, title)
        self._encoding = file.encoding
        _, metadata = self._parse(metadataonly=True)
        self.names = list(metadata.column_names)
        self._types = metadata.readstat_variable_types
        self._written = {} if file.keep_codes else metadata.variable_value_labels
        self._column_labels = metadata.column_names_to_labels
        self._columns: dict[str, pd.Series] = {}
        self._labels: dict[str, ValueLabels] = {}

    def _parse(self, **options: Any) -> tuple[pd.DataFrame, Any]:
        try:
            import pyreadstat
        except ImportError:
            raise DataError(
                f"Reading {self.title} needs the 'stats' extra of pymc-sae: pip install pyreadstat."
            ) from None

        read = getattr(pyreadstat, READERS[self.path.suffix.lower()])
        try:
            return read(str(self.path), encoding=self._encoding, **options)
        except (UnicodeError, pyreadstat.ReadstatError) as error:
            if isinstance(error, UnicodeError) or "encoding" in str(error):
                raise DataError(
                    f"Cannot decode the text in {self.title}. Name its encoding {ADVICE}."
                ) from error
            raise

    def _stored(self, names: list[str]) -> pd.DataFrame:
        """Read columns. A date that cannot be converted stays the number that is stored."""
        try:
            return self._parse(usecols=names)[0]
        except Exception:  # of many types; a damaged file fails again below
            frame = self._parse(usecols=names, disable_datetime_conversion=True)[0]
        if len(names) == 1:
            return frame
        middle = len(names) // 2  # halve the columns, so that only the faulty ones lose their dates
        halves = [self._stored(names[:middle]), self._stored(names[middle:])]
        return pd.concat(halves, axis="columns")

    def _load(self, names: Sequence[str]) -> None:
        """Read those of the columns that are not in memory yet."""
        unread = [name for name in names if name not in self._columns]
        if not unread:
            return
        super().check_unchanged()
        with reading(self.title):
            frame = self._stored(unread)
        for name, column in frame.set_axis(range(1, len(frame) + 1)).items():
            if self._types.get(name) == "float" and column.dtype.kind == "f":
                column = _as_typed(column)
            self._columns[name] = self._labelled(name, column)

    def _labelled(self, name: str, codes: pd.Series) -> pd.Series:
        """Put a column's value labels, if it has any, in place of its codes, and keep them."""
        written = self._written.get(name)
        if not written:
            return codes
        labels = ValueLabels.of(written, codes.dropna().unique().tolist())
        if labels is None:
            return codes
        column = labels.show(codes)
        self._labels[name] = labels
        return column.astype("category") if labels.complete else column

    def read(self, names: Sequence[str]) -> pd.DataFrame:
        """Read the named columns whole, with value labels in place of their codes."""
        self._load(names)
        return pd.DataFrame({name: self._columns[name] for name in names}, copy=False)

    def parts(self, names: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[TablePart]:
        """Yield the named columns in parts of ``rows`` rows."""
        return FrameSource(self.read(names), self.title).parts(names, rows)

    def check_unchanged(self) -> None:
        """Let the file change: columns in memory are safe, and reading another checks."""

    def variable_labels(self) -> dict[str, str]:
        """Return the labels that say more than their columns' names."""
        labels = {name: (label or "").strip() for name, label in self._column_labels.items()}
        return {name: label for name, label in labels.items() if label and label != name}

    def stores_numbers(self, name: str) -> bool:
        """Tell whether the column has a number type, and no labels to stand in for its codes."""
        return self._types.get(name) != "string" and name not in self._written

    def value_labels(self, name: str) -> ValueLabels | None:
        """Return the labels that stand in a column's cells in place of its codes."""
        if name in self._written:
            self._load([name])
        return self._labels.get(name)
