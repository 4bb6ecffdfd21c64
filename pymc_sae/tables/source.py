"""The contract that every table meets, in memory or on disk."""

from abc import ABC, abstractmethod
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, Protocol

import pandas as pd

from pymc_sae._runtime.arrays import slices
from pymc_sae._runtime.present.text import listing, quoted, suggestion
from pymc_sae.errors import DataError
from pymc_sae.tables.labels import label_text, loose_name
from pymc_sae.tables.value_labels import ValueLabels

CHUNK_ROWS = 100_000
VARIABLE_LABELS = "variable_labels"  # where a DataFrame keeps those, among its attrs


class TablePart(Protocol):
    """Consecutive rows of a table, which can be sent to a worker."""

    @property
    def n_rows(self) -> int:
        """The number of rows."""

    def frames(self) -> Iterator[pd.DataFrame]:
        """Yield the rows, indexed as error messages should name them."""


@dataclass(frozen=True)
class LoadedPart:
    """Rows that are already in memory."""

    frame: pd.DataFrame

    @property
    def n_rows(self) -> int:
        """The number of rows."""
        return len(self.frame)

    def frames(self) -> Iterator[pd.DataFrame]:
        """Yield the rows."""
        yield self.frame


class Source(ABC):
    """A table whose cells have not been given types yet."""

    title: str  # how messages name it
    names: list[str]
    decimal: str | None = None  # as the user named it
    usual_decimal: str | None = "."  # what to assume when no value settles it
    is_file = False
    workers_can_read = False
    labels_are_text = False  # in formats whose types are not the user's choice

    @abstractmethod
    def parts(self, names: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[TablePart]:
        """Yield the named columns in parts of about ``rows`` rows."""

    def frames(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Yield the named columns, a chunk at a time."""
        for part in self.parts(names):
            yield from part.frames()

    def read(self, names: Sequence[str]) -> pd.DataFrame:
        """Read the named columns whole."""
        frames = list(self.frames(names))
        return pd.concat(frames) if frames else pd.DataFrame(columns=list(names))

    def unique_names(self) -> list[str]:
        """List the columns that can be asked for by name."""
        return [name for name in self.names if self.names.count(name) == 1]

    def stores_numbers(self, name: str) -> bool:
        """Tell whether the format rules out text in a column, so that none need be looked for."""
        return False

    def value_labels(self, name: str) -> ValueLabels | None:
        """Return the labels that stand in a column's cells in place of its codes."""
        return None

    def variable_labels(self) -> dict[str, str]:
        """Return what the table calls its columns for readers, as Stata and SPSS do."""
        return {}

    def check_unchanged(self) -> None:  # noqa: B027
        """Refuse to go on if the table is not what it was when it was opened."""

    def as_labels(self, values: Sequence[Any]) -> list[Any]:
        """Return values as results should show them."""
        return list(map(label_text, values)) if self.labels_are_text else list(values)

    def as_plain_labels(self, values: Sequence[Any]) -> list[Any]:
        """Return values as results should show them, in types that a saved fit can hold."""
        return self.as_labels(
            [value if type(value) in (int, float, bool) else label_text(value) for value in values]
        )

    def has(self, name: str) -> bool:
        """Tell whether there is such a column."""
        return loose_name(name) in map(loose_name, self.names)

    def find(self, name: str) -> str:
        """Return a column's name as the table spells it, whatever its case and spacing."""
        if not isinstance(name, str):
            raise DataError(f"A column is given by its name, not by a {type(name).__name__}.")
        matches = [column for column in self.names if column == name]
        if not matches:
            matches = [column for column in self.names if loose_name(column) == loose_name(name)]
        if not matches:
            raise DataError(
                f"There is no column {quoted(name)} in {self.title}.{suggestion(name, self.names)}"
                f" Its columns are {listing(self.names, 20)}."
            )
        if len(matches) > 1:
            raise DataError(
                f"More than one column of {self.title} could be {quoted(name)}: "
                f"{listing(matches)}. Rename or remove all but one."
            )
        return matches[0]


class FrameSource(Source):
    """A table in memory."""

    def __init__(self, frame: pd.DataFrame, title: str) -> None:
        self._frame = frame.set_axis([str(name) for name in frame.columns], axis="columns")
        self.names = list(self._frame.columns)
        self.title = title

    def variable_labels(self) -> dict[str, str]:
        """Return any that `read_table` found in the table's file."""
        labels = self._frame.attrs.get(VARIABLE_LABELS)
        items = labels.items() if isinstance(labels, dict) else ()
        return {name: text for name, text in items if name in self.names and isinstance(text, str)}

    def parts(self, names: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[TablePart]:
        """Yield the named columns in parts of ``rows`` rows."""
        for block in slices(len(self._frame), rows):
            yield LoadedPart(self._frame.iloc[block][list(names)])

    def read(self, names: Sequence[str]) -> pd.DataFrame:
        """Read the named columns whole."""
        return self._frame[list(names)]
