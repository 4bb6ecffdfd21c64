"""Matching labels between tables, by what they say and never by position."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.errors import DataError

JOINT = " / "  # between the parts of a label that several columns give

_INVISIBLE = re.compile("[\u200b-\u200d\ufeff]")
_NEEDLESS_SPACE = re.compile(r"(?<!\d) | (?!\d)")  # "1 11" and "11 1" stay apart
_PADDED_INTEGER = re.compile(r"0*(\d+)(?:\.0+)?")


def label_text(label: Any) -> str:
    """Write a label so that ``1``, ``1.0`` and ``"1"`` agree."""
    if isinstance(label, bytes):
        return label.decode(errors="backslashreplace")
    if isinstance(label, float | np.floating) and float(label).is_integer():
        return str(int(label))
    return str(label)


def loose_name(text: str) -> str:
    """Drop the differences of case, spacing and Unicode form."""
    text = _INVISIBLE.sub("", unicodedata.normalize("NFKC", text)).casefold()
    return _NEEDLESS_SPACE.sub("", " ".join(text.split()))


def loose_label(text: str) -> str:
    """Drop the differences of case, spacing, Unicode form and leading zeros."""
    if JOINT in text:
        return "/".join(map(loose_label, text.split(JOINT)))
    text = loose_name(text)
    integer = _PADDED_INTEGER.fullmatch(text)
    return integer[1] if integer else text


def factorize(column: pd.Series) -> tuple[Ints, list[Any]]:
    """Return each row's code (-1 when missing or blank) and the labels in order of appearance."""
    try:
        codes, uniques = pd.factorize(column)
    except (TypeError, NotImplementedError) as error:
        raise DataError(
            f"Column {quoted(column.name)} holds lists or records, which cannot be labels."
        ) from error
    labels: list[Any] = []
    position: dict[str, int] = {}
    recode = np.full(len(uniques) + 1, -1)  # the last entry serves pandas' code for missing, -1
    for code, label in enumerate(uniques.tolist()):
        text = label_text(label)
        if text.strip():
            if text not in position:
                position[text] = len(labels)
                labels.append(label)
            recode[code] = position[text]
    return recode[codes], labels


def complete_labels(column: pd.Series, title: str) -> tuple[Ints, list[Any]]:
    """Factorize a column in which every row must have a label."""
    codes, labels = factorize(column)
    if (codes < 0).any():
        raise DataError(
            f"Column {quoted(column.name)} of {title} has no label in row "
            f"{listing(column.index[codes < 0])}. Fill in the missing labels."
        )
    return codes, labels


def label_index(labels: Sequence[Any], name: str) -> pd.Index:
    """Make an index of one plain type, as xarray and netCDF need: numbers, or else text."""
    if pd.api.types.infer_dtype(labels) in ("integer", "floating", "mixed-integer-float"):
        index = pd.Index(list(labels), name=name)
        if index.dtype != object:
            return index
    return pd.Index([label_text(label) for label in labels], name=name)


def lookalikes(labels: Iterable[Any]) -> list[list[str]]:
    """Find the sets of labels that differ only in case, spacing, form or leading zeros."""
    spellings = defaultdict(list)
    for text in map(label_text, labels):
        spellings[loose_label(text)].append(text)
    return [texts for texts in spellings.values() if len(texts) > 1]


def refuse_lookalikes(labels: Iterable[Any], column: str, title: str) -> None:
    """Refuse a column that may spell one label in two ways."""
    groups = lookalikes(labels)
    if groups:
        pairs = (" and ".join(map(_ascii_if_alike(texts), texts)) for texts in groups)
        raise DataError(
            f"Column {quoted(column)} of {title} has labels that differ only in case, spaces, "
            f"Unicode form or leading zeros: {listing(pairs, quote=False)}. Spell them alike if "
            "they are one, or more distinctly if they are not."
        )


def _ascii_if_alike(texts: Sequence[str]) -> Callable[[str], str]:
    """Pick a way to show labels in which two Unicode forms of one word can be told apart."""
    alike = len({unicodedata.normalize("NFC", text) for text in texts}) < len(texts)
    return ascii if alike else quoted


class LabelMatcher:
    """Finds labels among known ones: exactly, or else loosely where that is unambiguous."""

    def __init__(self, known: Iterable[Any]) -> None:
        self._known = [label_text(label) for label in known]
        self._exact = {text: position for position, text in enumerate(self._known)}
        self._loose: dict[str, list[int]] = defaultdict(list)
        for position, text in enumerate(self._known):
            self._loose[loose_label(text)].append(position)
        self._respelt: dict[str, str] = {}

    def positions(self, labels: Iterable[Any], where: str) -> Ints:
        """Return each label's position among the known ones, or -1."""
        return np.array([self._position(label_text(label), where) for label in labels], dtype=int)

    def _position(self, text: str, where: str) -> int:
        if text in self._exact:
            return self._exact[text]
        near = self._loose.get(loose_label(text), [])
        if len(near) > 1:
            raise DataError(
                f"The label {quoted(text)} in {where} could be any of "
                f"{listing(self._known[position] for position in near)}. Spell it as one of them."
            )
        if not near:
            return -1
        self._respelt[text] = self._known[near[0]]
        return near[0]

    def report(self, where: str) -> None:
        """Warn once of all the loose matches made so far."""
        if self._respelt:
            pairs = (
                f"{quoted(given)} as {quoted(known)}" for given, known in self._respelt.items()
            )
            notify(
                f"Labels in {where} differ from the other table's only in case, spaces, Unicode "
                f"form or leading zeros, and were matched: {listing(pairs, quote=False)}."
            )
