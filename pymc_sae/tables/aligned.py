"""One table, spelt as another is, where either has value labels."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

import pandas as pd

from pymc_sae._runtime.present.text import listing, notify, quoted
from pymc_sae.tables.labels import factorize, label_text, loose_label
from pymc_sae.tables.source import CHUNK_ROWS, LoadedPart, Part, Source
from pymc_sae.tables.value_labels import KEEP_CODES, ValueLabels


def _loose(values: Iterable[Any]) -> set[str]:
    return {loose_label(label_text(value)) for value in values}


def _holds_codes(source: Source, name: str, labels: ValueLabels) -> bool:
    """Tell whether a table with no value labels has another's codes, and not its labels as text."""
    values: set[str] = set()
    for frame in source.frames([name]):
        values |= _loose(factorize(frame[name])[1])
    return len(values & _loose(labels.shown)) > len(values & _loose(labels.shown.values()))


def _by_code(labels: ValueLabels) -> dict[str, str]:
    return {loose_label(label_text(code)): text for code, text in labels.written.items()}


def _share_codes(own: ValueLabels, other: ValueLabels, where: str) -> bool:
    """Tell whether two sets of labels number things alike, and say where they disagree."""
    mine, theirs = _by_code(own), _by_code(other)
    differing = {
        code: mine[code]
        for code in sorted(_loose(own.shown))
        if loose_label(mine[code]) != loose_label(theirs.get(code, ""))
    }
    known = _loose(theirs.values())
    if moved := [text for text in differing.values() if loose_label(text) in known]:
        notify(
            f"{where} gives the value label {listing(moved)} to different codes, so it is matched "
            f"by label. To match it by code, pass {KEEP_CODES}."
        )
        return False
    if pairs := [
        f"{code} is {quoted(text)} and {quoted(theirs[code])}"
        for code, text in differing.items()
        if code in theirs
    ]:
        notify(
            f"{where} is matched by code, although the value labels differ: "
            f"{listing(pairs, quote=False)}. Check that the codes mean the same."
        )
    return True


class AlignedSource(Source):
    """A table whose cells read as ``other`` shows the same codes."""

    def __init__(self, source: Source, other: Source) -> None:
        self._source, self._other = source, other
        self.title, self.names, self.is_file = source.title, source.names, source.is_file
        self.decimal, self.usual_decimal = source.decimal, source.usual_decimal
        self.labels_are_text = source.labels_are_text
        self._labels: dict[str, ValueLabels | None] = {}

    def _choose(self, name: str) -> ValueLabels | None:
        own = self._source.value_labels(name)
        if not self._other.has(name):
            return own
        theirs = self._other.find(name)
        other = self._other.value_labels(theirs)
        if own and other:
            where = f"Column {quoted(name)} of {self.title} and {self._other.title}"
            return other if _share_codes(own, other, where) else own
        if own:
            return None if _holds_codes(self._other, theirs, own) else own
        return other if other and _holds_codes(self._source, name, other) else None

    def value_labels(self, name: str) -> ValueLabels | None:
        """Give the labels that a column is shown with: its own, the other table's, or none."""
        if name not in self._labels:
            self._labels[name] = self._choose(name)
        return self._labels[name]

    def respelt(self, column: pd.Series) -> pd.Series:
        """Spell cells of the table itself as the other table does."""
        name = str(column.name)
        own, wanted = self._source.value_labels(name), self.value_labels(name)
        if own is wanted:
            return column
        codes = own.codes(column) if own else column
        return wanted.show(codes) if wanted else codes

    def _respelt_frame(self, frame: pd.DataFrame) -> pd.DataFrame:
        frame = frame.copy(deep=False)
        for name in frame.columns:
            frame[name] = self.respelt(frame[name])
        return frame

    def parts(self, names: Sequence[str], rows: int = CHUNK_ROWS) -> Iterator[Part]:
        """Yield the named columns in parts of about ``rows`` rows."""
        for part in self._source.parts(names, rows):
            yield from (LoadedPart(self._respelt_frame(frame)) for frame in part.frames())

    def stores_numbers(self, name: str) -> bool:
        """Tell whether the format rules out text in a column."""
        return self._source.stores_numbers(name)

    def check_unchanged(self) -> None:
        """Refuse to go on if the table is not what it was when it was opened."""
        self._source.check_unchanged()
