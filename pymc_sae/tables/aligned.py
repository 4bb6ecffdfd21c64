"""One table, spelt as another is, where either has value labels."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pandas as pd

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.tables.labels import factorize, label_text, loose_label
from pymc_sae.tables.source import CHUNK_ROWS, LoadedPart, Source, TablePart
from pymc_sae.tables.value_labels import KEEP_CODES, ValueLabels


def _loose(values: Iterable[Any]) -> set[str]:
    return {loose_label(label_text(value)) for value in values}


def _holds_codes(source: Source, name: str, labels: ValueLabels) -> bool:
    """Tell whether a table with no value labels has another's codes, and not its labels as text."""
    values: set[str] = set()
    for frame in source.frames([name]):
        values |= _loose(factorize(frame[name])[1])
    n_codes = len(values & _loose(labels.shown.keys()))
    n_labels = len(values & _loose(labels.shown.values()))
    return n_codes > n_labels


def _by_code(labels: ValueLabels) -> dict[str, str]:
    return {loose_label(label_text(code)): text for code, text in labels.written.items()}


def _share_codes(labels: ValueLabels, other_labels: ValueLabels, where: str) -> bool:
    """Tell whether two sets of labels number things alike, and say where they disagree."""
    text_of = _by_code(labels)
    other_text_of = _by_code(other_labels)
    differing = {
        code: text_of[code]
        for code in sorted(_loose(labels.shown.keys()))
        if loose_label(text_of[code]) != loose_label(other_text_of.get(code, ""))
    }
    other_texts = _loose(other_text_of.values())
    renumbered = [text for text in differing.values() if loose_label(text) in other_texts]
    if renumbered:
        notify(
            f"{where} gives the value label {listing(renumbered)} to different codes, so it is "
            f"matched by label. To match it by code, pass {KEEP_CODES}."
        )
        return False
    conflicts = [
        f"{code} is {quoted(text)} and {quoted(other_text_of[code])}"
        for code, text in differing.items()
        if code in other_text_of
    ]
    if conflicts:
        notify(
            f"{where} is matched by code, although the value labels differ: "
            f"{listing(conflicts, quote=False)}. Check that the codes mean the same."
        )
    return True


class AlignedSource(Source):
    """A table whose cells read as ``other`` shows the same codes."""

    def __init__(self, source: Source, other: Source) -> None:
        self._source = source
        self._other = other
        self.title = source.title
        self.names = source.names
        self.is_file = source.is_file
        self.decimal = source.decimal
        self.usual_decimal = source.usual_decimal
        self.labels_are_text = source.labels_are_text
        self._labels: dict[str, ValueLabels | None] = {}

    def _choose(self, name: str) -> ValueLabels | None:
        labels = self._source.value_labels(name)
        if not self._other.has(name):
            return labels
        other_name = self._other.find(name)
        other_labels = self._other.value_labels(other_name)
        if labels and other_labels:
            where = f"Column {quoted(name)} of {self.title} and {self._other.title}"
            return other_labels if _share_codes(labels, other_labels, where) else labels
        if labels:
            return None if _holds_codes(self._other, other_name, labels) else labels
        if other_labels and _holds_codes(self._source, name, other_labels):
            return other_labels
        return None

    def value_labels(self, name: str) -> ValueLabels | None:
        """Return the labels that a column is shown with: this table's, the other's, or none."""
        if name not in self._labels:
            self._labels[name] = self._choose(name)
        return self._labels[name]

    def respelt(self, column: pd.Series) -> pd.Series:
        """Spell cells of the table itself as the other table does."""
        name = str(column.name)
        current = self._source.value_labels(name)
        wanted = self.value_labels(name)
        if current is wanted:
            return column
        codes = current.codes(column) if current else column
        return wanted.show(codes) if wanted else codes

    def _respelt_frame(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.copy(deep=False)
        for name in frame.columns:
            frame[name] = self.respelt(frame[name])
        return frame

    def parts(self, names: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[TablePart]:
        """Yield the named columns in parts of about ``rows`` rows."""
        for part in self._source.parts(names, rows):
            for frame in part.frames():
                yield LoadedPart(self._respelt_frame(frame))

    def stores_numbers(self, name: str) -> bool:
        """Tell whether the format rules out text in a column."""
        return self._source.stores_numbers(name)

    def check_unchanged(self) -> None:
        """Refuse to go on if the table is not what it was when it was opened."""
        self._source.check_unchanged()
