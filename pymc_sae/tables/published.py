"""Numbers as statistical offices print them: with percent signs, flags and suppression marks."""

import re
from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae.constants.area_tables import SUPPRESSION_WORDS
from pymc_sae.constants.reading import MISSING_WORDS
from pymc_sae.errors import DataError
from pymc_sae.tables.columns import NumberColumn, cells_at
from pymc_sae.tables.source import FrameSource, Source
from pymc_sae.tables.value_labels import ValueLabels

# A number with a percent sign, or with a flag such as * or E that asks for caution, or with both.
_MARKED_NUMBER = re.compile(
    r"(?P<number>[-+\N{MINUS SIGN}]?[.,]?\d(?:[\d.,'\s]*\d)?)\s*(?P<percent>%)?\s*"
    r"(?:[*†‡]+|\(?[Eu]\)?|\[[Eu]\])?"
)
_PUNCTUATION = re.compile(r"[-.:*#/†‡…–—×\s]+")
_MARGIN = re.compile(r"±|\+/?-")


def _is_suppression_mark(text: str) -> bool:
    bare = text.strip("()[]").upper()
    return bare in SUPPRESSION_WORDS or bool(_PUNCTUATION.fullmatch(bare))


def _texts(column: pd.Series) -> list[str]:
    """Return each cell's text, or "" where it is missing or is a number already."""
    texts = [cell.strip() if isinstance(cell, str) else "" for cell in column.tolist()]
    return ["" if text.upper() in MISSING_WORDS else text for text in texts]


class PublishedTable(FrameSource):
    """A table whose numbers have had their signs and flags taken off.

    Attributes
    ----------
    marks : dict
        By column, the suppression marks that were read as blanks.
    has_percent_sign : dict
        By column, which cells had one.
    """

    def __init__(
        self,
        source: Source,
        frame: pd.DataFrame,
        may_be_suppressed: Sequence[str],
        other_columns: Sequence[str],
    ) -> None:
        self._source = source
        self._as_printed = frame
        self.marks: dict[str, list[str]] = {}
        self.has_percent_sign: dict[str, Bools] = {}
        cleaned = frame.copy(deep=False)
        for name in dict.fromkeys([*may_be_suppressed, *other_columns]):
            if not pd.api.types.is_numeric_dtype(frame[name]) and not source.value_labels(name):
                cleaned[name] = self._cleaned(name, name in may_be_suppressed)
        super().__init__(cleaned, source.title)
        self.decimal = source.decimal
        self.usual_decimal = source.usual_decimal
        self.is_file = source.is_file
        self.labels_are_text = source.labels_are_text

    def _cleaned(self, name: str, may_be_suppressed: bool) -> pd.Series:
        column = self._as_printed[name]
        texts = _texts(column)
        matches = [_MARKED_NUMBER.fullmatch(text) for text in texts]
        has_sign = np.array([bool(match and match["percent"]) for match in matches])
        if not may_be_suppressed and not has_sign.any():  # it may hold categories, such as "1E"
            return column
        self.has_percent_sign[name] = has_sign
        cells: list[Any] = column.tolist()
        marks = []
        for row, (text, match) in enumerate(zip(texts, matches, strict=True)):
            if match:
                cells[row] = match["number"]
            elif may_be_suppressed and text and _is_suppression_mark(text):
                cells[row] = None
                marks.append(text)
        if marks:
            self.marks[name] = marks
        return pd.Series(cells, column.index, dtype=object)

    def value_labels(self, name: str) -> ValueLabels | None:
        """Return those of the file."""
        return self._source.value_labels(name)

    def numbers(self, name: str, rows: Bools | None = None) -> Floats:
        """Read a column, with NaN for a blank. Outside any ``rows``, every cell is taken as one."""
        name = self.find(name)
        frame = self.read([name])
        rows = np.ones(len(frame), bool) if rows is None else rows
        printed = self._as_printed[name]
        is_margin = np.array([bool(_MARGIN.match(text)) for text in _texts(printed)]) & rows
        if is_margin.any():
            raise DataError(
                f"Column {name!r} of {self.title} holds margins of error, such as "
                f"{cells_at(printed, is_margin)}. Divide them by 1.645 if they are for 90% "
                "intervals, or by 1.96 for 95%, to get standard errors."
            )
        values = np.full(len(frame), np.nan)
        advice = ", or leave the cell blank if it is suppressed"
        values[rows] = NumberColumn.of(self, name).read(frame[rows], advice)
        return values
