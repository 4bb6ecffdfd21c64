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


def joined(parts: Sequence[Any]) -> Any:
    """Give one label for several parts. Quotes keep two lists of parts from reading alike."""
    if len(parts) == 1:
        return parts[0]
    return JOINT.join(
        '"' + text.replace('"', '""') + '"' if "/" in text or '"' in text else text
        for text in map(label_text, parts)
    )


def flat_labels(labels: Iterable[Any]) -> list[Any]:
    """Join the tuples among some labels, as a MultiIndex or a dict's keys may hold."""
    return [joined(label) if isinstance(label, tuple) else label for label in labels]


def combinations(*codes: Ints) -> Ints:
    """Number the distinct rows of some columns of codes, in order of appearance."""
    combined = np.zeros(len(codes[0]), dtype=np.int64)
    for own in codes:
        combined = pd.factorize(combined * (own.max(initial=0) + 1) + own)[0]
    return combined


def first_rows(codes: Ints) -> Ints:
    """Find where each code first appears."""
    return np.unique(codes, return_index=True)[1]


def label_parts(
    frame: pd.DataFrame, names: Sequence[str], title: str
) -> tuple[Ints, list[tuple[Any, ...]]]:
    """Give each row's code, and the columns' values for each code, in order of appearance."""
    columns = [complete_labels(frame[name], title) for name in names]
    if len(columns) == 1:
        return columns[0][0], [(label,) for label in columns[0][1]]
    codes = combinations(*(own for own, _ in columns))
    first = first_rows(codes)
    parts = ([labels[code] for code in own[first]] for own, labels in columns)
    return codes, list(zip(*parts, strict=True))


def joined_labels(frame: pd.DataFrame, names: Sequence[str], title: str) -> tuple[Ints, list[Any]]:
    """Give each row's code, and the labels in order of appearance."""
    codes, parts = label_parts(frame, names, title)
    return codes, [joined(own) for own in parts]
