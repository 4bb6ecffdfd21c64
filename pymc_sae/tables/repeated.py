"""A table that serves several periods, as if it had been written out once for each."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import pandas as pd

from pymc_sae.tables.source import CHUNK_ROWS, Source, TablePart
from pymc_sae.tables.value_labels import ValueLabels


@dataclass(frozen=True)
class _LabelledPart:
    """Rows with a further column, which has one label."""

    part: TablePart
    names: list[str]
    column: str
    label: Any

    @property
    def n_rows(self) -> int:
        return self.part.n_rows

    def frames(self) -> Iterator[pd.DataFrame]:
        for frame in self.part.frames():
            labelled = frame.copy(deep=False)
            labelled[self.column] = self.label
            yield labelled[self.names]


class RepeatedSource(Source):
    """A table's rows, once for each of a new column's labels. No copy of them is kept."""

    def __init__(self, source: Source, column: str, labels: Sequence[Any]) -> None:
        self._source = source
        self._column = column
        self._labels = labels
        self.names = [*source.names, column]
        self.title = source.title
        self.is_file = source.is_file
        self.decimal = source.decimal
        self.usual_decimal = source.usual_decimal
        self.workers_can_read = source.workers_can_read
        self.labels_are_text = source.labels_are_text

    def parts(self, names: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[TablePart]:
        """Yield the named columns in parts of about ``rows`` rows, one label after another."""
        # The rows are counted from some stored column, even if none is wanted.
        stored = [name for name in names if name != self._column] or self._source.unique_names()[:1]
        for label in self._labels:
            for part in self._source.parts(stored, rows):
                yield _LabelledPart(part, list(names), self._column, label)

    def stores_numbers(self, name: str) -> bool:
        """Tell whether the format rules out text in a column."""
        return name != self._column and self._source.stores_numbers(name)

    def value_labels(self, name: str) -> ValueLabels | None:
        """Return the labels that stand in a column's cells in place of its codes."""
        return None if name == self._column else self._source.value_labels(name)

    def check_unchanged(self) -> None:
        """Refuse to go on if the table is not what it was when it was opened."""
        self._source.check_unchanged()
