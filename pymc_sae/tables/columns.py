"""Giving a table's columns their types, so that a typo is an error and never a category."""

from collections.abc import Iterable
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pandas.api import types

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.errors import DataError
from pymc_sae.tables.labels import label_text
from pymc_sae.tables.numerals import Numerals, looks_numeric
from pymc_sae.tables.source import Source
from pymc_sae.tables.value_labels import KEEP_CODES, ValueLabels

_TRUTH_WORDS = ("FALSE", "TRUE")  # each is read as its position
_CODE = r"^(?:0\d+|[1-9]\d{15,})$"  # a leading zero, or more digits than a double is sure to hold
_FRACTION = r"\d[.,]\d"
_CELLS_SHOWN = 5


def _is_number(cell: Any) -> bool:
    return isinstance(cell, Real | Decimal | np.bool_)


def _has_number_type(column: pd.Series) -> bool:
    return bool(types.is_numeric_dtype(column) and not types.is_complex_dtype(column))


def _typed_numbers(column: pd.Series) -> Floats:
    return np.array(column.to_numpy(dtype=float, na_value=np.nan))


def _split(column: pd.Series) -> tuple[Floats, Numerals]:
    """Separate the cells that are numbers already from those that are text."""
    numbers = np.full(len(column), np.nan)
    if column.dtype != object and types.is_string_dtype(column.dtype):
        text = pa.chunked_array(pa.array(column)).combine_chunks()
    else:
        cells = column.astype(object).where(column.notna(), None).tolist()
        numbers[:] = [float(cell) if _is_number(cell) else np.nan for cell in cells]
        text = pa.array(
            [None if cell is None or _is_number(cell) else str(cell) for cell in cells], pa.string()
        )
    numerals = Numerals.of(text)
    truth = pc.index_in(pc.ascii_upper(numerals.text), pa.array(_TRUTH_WORDS, text.type))
    has_text = numerals.text.null_count < len(column)
    only_truth_words = truth.null_count == numerals.text.null_count
    if has_text and only_truth_words:
        truths = np.asarray(truth.to_numpy(zero_copy_only=False), dtype=float)
        no_text = Numerals(pa.nulls(len(column), text.type))
        return np.where(np.isnan(truths), numbers, truths), no_text
    return numbers, numerals


def mostly_numbers(column: pd.Series) -> bool:
    """Tell whether a column is meant as numbers: at least half of what it holds are."""
    if _has_number_type(column):
        return True
    if isinstance(column.dtype, pd.CategoricalDtype):
        return False
    numbers, numerals = _split(column)
    readable = numerals.readable(".") | numerals.readable(",")
    n_numbers = (~np.isnan(numbers) | readable).sum()
    n_words = (numerals.present & ~readable).sum()
    return bool(n_numbers >= n_words)


def holds_numbers(source: Source, column: pd.Series) -> bool:
    """Tell whether a table's column is numbers. With value labels, it is unless all have one."""
    labels = source.value_labels(str(column.name))
    if labels is None:
        return mostly_numbers(column)
    return not labels.complete and mostly_numbers(labels.codes(column))


def looks_like_codes(column: pd.Series) -> bool:
    """Tell whether reading a column as numbers would lose leading zeros or digits."""
    if _has_number_type(column):
        return False
    _, numerals = _split(column)
    return bool(numerals.matches(_CODE).any() and not numerals.matches(_FRACTION).any())


def _decimal_evidence(chunks: Iterable[pd.Series]) -> tuple[str | None, str | None]:
    """Return the decimal mark of the first chunk that shows one, and a value that fits either."""
    first_ambiguous = None
    for chunk in chunks:
        if _has_number_type(chunk):
            continue
        _, numerals = _split(chunk)
        n_points, n_commas, ambiguous = numerals.evidence()
        first_ambiguous = first_ambiguous or ambiguous
        if n_points or n_commas:
            mark = "." if n_points >= n_commas else ","
            return mark, first_ambiguous
    return None, first_ambiguous


def _marks_in_table(source: Source) -> set[str]:
    """Return the decimal marks that the table's columns of numbers show in its first chunk."""
    names = [name for name in source.unique_names() if not source.stores_numbers(name)]
    head = next(source.frames(names))
    marks = set()
    for name in names:
        if mostly_numbers(head[name]):
            mark, _ = _decimal_evidence([head[name]])
            if mark is not None:
                marks.add(mark)
    return marks


def _decimal_mark(source: Source, names: list[str]) -> str:
    """Go by the user's option, then the named columns, then the others, then the format."""
    if source.decimal:
        return source.decimal
    if all(map(source.stores_numbers, names)):
        return "."
    chunks = (frame[name] for frame in source.frames(names) for name in names)
    mark, ambiguous = _decimal_evidence(chunks)
    if mark:
        return mark
    if ambiguous is None:  # no value depends on the mark
        return "."
    marks = _marks_in_table(source)
    if len(marks) == 1:
        return marks.pop()
    if not marks and source.usual_decimal and source.usual_decimal in ambiguous:
        return source.usual_decimal
    raise DataError(
        f"Column {listing(names, 3)} of {source.title} can be read in two ways: "
        f"{quoted(ambiguous)} may have a decimal mark or a thousands separator. Say which mark "
        'is decimal with decimal="." or decimal="," in read_table or TableFile (--decimal on the '
        "command line)."
    )


def _labels_to_remove(source: Source, name: str, for_categories: str) -> ValueLabels | None:
    """Return the value labels that must be turned back into codes to read a column as numbers."""
    labels = source.value_labels(name)
    if labels is None:
        return None
    # Stata's encode turns numbers that were stored as text into labels of the codes 1, 2, 3.
    if labels.complete and looks_numeric(list(labels.shown.values())).all():
        return None
    is_indicator = labels.complete and set(labels.shown) <= {0, 1}
    if not is_indicator:
        pairs = (f"{label_text(code)} is {quoted(text)}" for code, text in labels.shown.items())
        notify(
            f"Column {quoted(name)} of {source.title} is read as numbers, although it has value "
            f"labels: {listing(pairs, quote=False)}. Blank any code that means a missing value, "
            f"and {for_categories} if they are categories. To accept the numbers, pass "
            f"{KEEP_CODES}."
        )
    return labels


@dataclass(frozen=True)
class NumberColumn:
    """How to read one column of one table as numbers, the same in every chunk."""

    name: str
    title: str
    decimal: str
    labels: ValueLabels | None = None

    @classmethod
    def of(cls, source: Source, name: str, for_categories: str = "") -> "NumberColumn":
        """Find the column and settle its decimal mark.

        ``for_categories`` says what to do if its value labels turn out to name categories.
        """
        name = source.find(name)
        decimal = _decimal_mark(source, [name])
        labels = _labels_to_remove(source, name, for_categories or f"write C({name}) in a formula")
        return cls(name, source.title, decimal, labels)

    @classmethod
    def alike(cls, source: Source, names: list[str]) -> "list[NumberColumn]":
        """Settle one decimal mark for columns of one kind, in one pass over the table.

        Any value labels are taken off with no notice, since such columns are never categories.
        """
        decimal = _decimal_mark(source, names)
        return [cls(name, source.title, decimal, source.value_labels(name)) for name in names]

    def read(self, frame: pd.DataFrame, advice: str = "") -> Floats:
        """Return the numbers, with NaN where one is missing."""
        column = frame[self.name] if self.labels is None else self.labels.codes(frame[self.name])
        if _has_number_type(column):
            return _typed_numbers(column)
        numbers, numerals = _split(column)
        parsed, unreadable = numerals.values(self.decimal)
        if unreadable.any():
            raise DataError(
                f"Column {quoted(self.name)} of {self.title} should hold numbers, but has "
                f"{cells_at(column, unreadable)}. Correct the value{advice}."
            )
        return np.where(np.isnan(numbers), parsed, numbers)


def cells_at(column: pd.Series, flagged: Bools) -> str:
    """Show the first few flagged cells with their rows."""
    shown = column[flagged].iloc[:_CELLS_SHOWN]
    cells = ", ".join(f"{quoted(value)} in row {quoted(row)}" for row, value in shown.items())
    rest = int(flagged.sum()) - len(shown)
    return f"{cells} and {rest:,} more" if rest else cells


def describe_gaps(gaps: dict[str, list[Any]]) -> str:
    """Count missing values by column, given each column's affected rows."""
    return "; ".join(
        f"{quoted(name)} has {counted(len(rows), 'value')} missing or infinite (row "
        f"{listing(rows, 3)})"
        for name, rows in gaps.items()
        if rows
    )


def require_not_negative(values: Floats, rows: pd.Index, name: str, title: str) -> None:
    """Refuse counts or exposures that are missing, infinite or negative."""
    bad = ~(np.isfinite(values) & (values >= 0))
    if bad.any():
        raise DataError(
            f"Column {quoted(name)} of {title} must be 0 or more, but is missing, infinite or "
            f"negative in row {listing(rows[bad])}. Correct those values."
        )


def require_positive(values: Floats, rows: pd.Index, name: str, title: str, noun: str) -> None:
    """Refuse sizes or weights that are missing, infinite, zero or negative."""
    bad = ~(np.isfinite(values) & (values > 0))
    if bad.any():
        raise DataError(
            f"Column {quoted(name)} of {title} must be positive, but is missing, infinite, zero "
            f"or negative for {noun} {listing(rows[bad])}. Correct those values."
        )
