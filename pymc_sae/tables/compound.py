"""Labels that several columns give together, such as a province and a district's number in it."""

from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.errors import DataError
from pymc_sae.tables.labels import JOINT, complete_labels, label_text, loose_name


def column_names(argument: str, value: Any) -> list[str]:
    """Check an argument that is one column's name or a list of them."""
    names = list(value) if isinstance(value, list | tuple | pd.Index) else [value]
    if not names or not all(isinstance(name, str) for name in names):
        raise DataError(
            f"{argument} takes a column by its name, or a list of names, not {quoted(value)}."
        )
    if len(set(map(loose_name, names))) < len(names):
        raise DataError(f"{argument} names a column twice: {listing(names)}. Name each once.")
    return names


def _quoted_if_ambiguous(text: str) -> str:
    if "/" in text or '"' in text:
        return '"' + text.replace('"', '""') + '"'
    return text


def joined(parts: Sequence[Any]) -> Any:
    """Return one label for several parts. Quotes keep two lists of parts from reading alike."""
    if len(parts) == 1:
        return parts[0]
    return JOINT.join(_quoted_if_ambiguous(label_text(part)) for part in parts)


def flat_labels(labels: Iterable[Any]) -> list[Any]:
    """Join the tuples among some labels, as a MultiIndex or a dict's keys may hold."""
    return [joined(label) if isinstance(label, tuple) else label for label in labels]


def combinations(*codes: Ints) -> Ints:
    """Number the distinct rows of some columns of codes, in order of appearance."""
    combined = np.zeros(len(codes[0]), dtype=np.int64)
    for column in codes:
        n_codes = column.max(initial=0) + 1
        combined, _ = pd.factorize(combined * n_codes + column)
    return combined


def first_rows(codes: Ints) -> Ints:
    """Find where each code first appears."""
    return np.unique(codes, return_index=True)[1]


def label_parts(
    frame: pd.DataFrame, names: Sequence[str], title: str
) -> tuple[Ints, list[tuple[Any, ...]]]:
    """Return each row's code, and the columns' values for each code, in order of appearance."""
    columns = [complete_labels(frame[name], title) for name in names]
    if len(columns) == 1:
        codes, labels = columns[0]
        return codes, [(label,) for label in labels]
    codes = combinations(*(column_codes for column_codes, _ in columns))
    first = first_rows(codes)
    parts = [[labels[code] for code in column_codes[first]] for column_codes, labels in columns]
    return codes, list(zip(*parts, strict=True))


def joined_labels(frame: pd.DataFrame, names: Sequence[str], title: str) -> tuple[Ints, list[Any]]:
    """Return each row's code, and the labels in order of appearance."""
    codes, parts_by_code = label_parts(frame, names, title)
    return codes, [joined(parts) for parts in parts_by_code]
