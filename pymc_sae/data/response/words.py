"""A response that is written in words. Two are read as 0 and 1, and more as categories."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.constants.response import MOST_CATEGORIES, MOST_STRAY_SHARE
from pymc_sae.errors import DataError
from pymc_sae.tables.columns import NumberColumn, cells_at, mostly_numbers
from pymc_sae.tables.labels import factorize, label_text, loose_name
from pymc_sae.tables.numerals import looks_missing, looks_numeric
from pymc_sae.tables.source import Source

_YES = {"yes", "y", "true", "t", "si", "sí", "sì", "oui", "ja", "sim", "tak", "ya", "да"}
_NO = {"no", "n", "false", "f", "non", "nein", "nee", "nej", "nei", "não", "nao", "nie", "нет"}


_NO_ANSWER = {"don'tknow", "don’tknow", "dontknow", "donotknow", "dk", "refused", "noanswer"}


class Responses(NamedTuple):
    """The response as numbers, with NaN where it is missing."""

    raw: Floats
    labels: dict[float, str]  # what the numbers stand for, if the column has words or value labels
    yes: str | None = None  # the word that counts as 1, if the column has two
    are_categories: bool = False  # the numbers only stand for the words

    def take(self, is_kept: Bools) -> "Responses":
        """Keep some rows, and the categories that those have."""
        raw = self.raw[is_kept]
        if not self.are_categories:
            return self._replace(raw=raw)
        old_codes, new_codes = np.unique(raw, return_inverse=True)
        labels = {float(new): self.labels[old] for new, old in enumerate(old_codes)}
        return self._replace(raw=new_codes.astype(float), labels=labels)


def _word_for_yes(words: list[str], column: pd.Series, title: str) -> str:
    """Choose the word that counts as 1. If neither says yes or no it is the later, as in R."""
    said_yes = [word for word in words if loose_name(word) in _YES]
    not_no = [word for word in words if loose_name(word) not in _NO]
    if len(said_yes) == len(not_no) == 1:
        return said_yes[0]
    if len(words) == 1:
        if loose_name(words[0]) in _NO:
            return "yes"
        raise DataError(
            f"The response {quoted(column.name)} is {quoted(words[0])} in every row of {title}, so "
            "it is not clear what to count. Code it as 0 or 1."
        )
    if len(said_yes) == 1 or len(not_no) == 1:
        yes = said_yes[0] if said_yes else not_no[0]
    elif isinstance(column.dtype, pd.CategoricalDtype):
        categories = [label_text(category) for category in column.cat.categories]
        yes = max(words, key=categories.index)
    else:
        yes = max(words, key=loose_name)
    (no,) = set(words) - {yes}
    notify(
        f"The response {quoted(column.name)} is read as 1 for {quoted(yes)} and 0 for "
        f"{quoted(no)}, so its mean is the share of {quoted(yes)}. To choose yourself, code it as "
        "0 and 1."
    )
    return yes


def _are_stray(rare_words: list[str], common_words: list[str]) -> bool:
    """Tell whether rare words beside two common ones are missing answers, and not categories."""
    if all(loose_name(word) in _YES | _NO for word in common_words):
        return True
    is_code = looks_numeric(rare_words)
    is_no_answer = [loose_name(word) in _NO_ANSWER for word in rare_words]
    return bool((is_code | is_no_answer).all())


def _refuse_stray_words(column: pd.Series, cells: pd.Series, title: str) -> None:
    """Refuse a response that is binary, but for a few cells."""
    counts = cells.value_counts()
    common_words = counts.index[:2].tolist()
    rare_words = counts.index[2:].tolist()
    is_rare = cells.isin(rare_words).to_numpy()
    if is_rare.sum() <= MOST_STRAY_SHARE * counts.sum() and _are_stray(rare_words, common_words):
        raise DataError(
            f"The response {quoted(column.name)} of {title} is {quoted(common_words[0])} or "
            f"{quoted(common_words[1])}, except for {cells_at(column, is_rare)}. Correct that, or "
            'blank it and pass missing="drop". To estimate it as a third category, code the '
            'answers as 1, 2 and 3, and fit with family="categories".'
        )


def _categories(column: pd.Series, cells: pd.Series, words: list[str], title: str) -> Responses:
    """Number the words: in the order of a pandas Categorical, or else alphabetically."""
    if len(words) > MOST_CATEGORIES:
        raise DataError(
            f"The response {quoted(column.name)} of {title} has {len(words):,} categories "
            f"({listing(words)}), and at most {MOST_CATEGORIES} can be fitted. Merge some, or "
            "correct the column if it should hold numbers."
        )
    if isinstance(column.dtype, pd.CategoricalDtype):
        categories = [label_text(category) for category in column.cat.categories]
        ordered = sorted(words, key=categories.index)
    else:
        ordered = sorted(words, key=loose_name)
    labels = {float(code): word for code, word in enumerate(ordered)}
    codes = cells.map({word: code for code, word in labels.items()})
    return Responses(codes.to_numpy(float), labels, are_categories=True)


def _numbers(source: Source, frame: pd.DataFrame, name: str) -> Responses:
    """Read numbers, with their value labels if every one of them has a label."""
    column = NumberColumn.of(source, name, for_categories='fit model="auto" or "multinomial"')
    labels = {}
    if column.labels is not None and column.labels.complete:
        labels = {float(code): text for code, text in sorted(column.labels.shown.items())}
    return Responses(column.read(frame), labels)


def read_responses(source: Source, frame: pd.DataFrame, name: str) -> Responses:
    """Read a column of numbers or of words."""
    column = frame[source.find(name)]
    value_labels = source.value_labels(source.find(name))
    if value_labels:
        has_numbers = mostly_numbers(value_labels.codes(column))
    else:
        has_numbers = mostly_numbers(column)
    if has_numbers:
        return _numbers(source, frame, name)
    codes, labels = factorize(column)
    texts = list(map(label_text, labels))
    is_missing = looks_missing(texts)
    are_booleans = all(isinstance(label, bool) for label in labels)
    if are_booleans or looks_numeric(texts)[~is_missing].all():
        return _numbers(source, frame, name)

    spellings: dict[str, str] = {}  # the first of those that differ only in case or spaces
    word_of_label = [
        None if missing else spellings.setdefault(loose_name(text), text)
        for text, missing in zip(texts, is_missing, strict=True)
    ]
    word_of_label.append(None)  # for the code -1, which marks an empty cell
    cells = pd.Series(np.array(word_of_label, dtype=object)[codes], dtype=object)
    words = list(spellings.values())
    if len(words) > 2:
        _refuse_stray_words(column, cells, source.title)
        return _categories(column, cells, words, source.title)

    yes = _word_for_yes(words, column, source.title)
    meanings = {float(word == yes): word for word in words} | {1.0: yes}
    raw = np.where(cells.isna(), np.nan, cells == yes)
    return Responses(raw, dict(sorted(meanings.items())), yes)
