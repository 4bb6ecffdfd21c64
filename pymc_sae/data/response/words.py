"""A response that is written in two words, read as 0 and 1."""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.constants.response import MOST_STRAY_SHARE
from pymc_sae.errors import DataError
from pymc_sae.tables.columns import NumberColumn, cells_at, mostly_numbers
from pymc_sae.tables.labels import factorize, label_text, loose_name
from pymc_sae.tables.numerals import looks_missing, looks_numeric
from pymc_sae.tables.source import Source

_YES = {"yes", "y", "true", "t", "si", "sí", "sì", "oui", "ja", "sim", "tak", "ya", "да"}
_NO = {"no", "n", "false", "f", "non", "nein", "nee", "nej", "nei", "não", "nao", "nie", "нет"}


class Responses(NamedTuple):
    """The response as numbers, with NaN where it is missing."""

    raw: Floats
    yes: str | None = None  # the word that counts as 1, if the column has words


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


def _refuse_more_words(column: pd.Series, cells: pd.Series, words: list[str], title: str) -> None:
    """Refuse a response of over two words, as one with stray words or as categories."""
    counts = cells.value_counts()
    is_stray = (cells.notna() & ~cells.isin(counts.index[:2])).to_numpy()
    if is_stray.sum() <= MOST_STRAY_SHARE * counts.sum():
        raise DataError(
            f"The response {quoted(column.name)} of {title} is {quoted(counts.index[0])} or "
            f"{quoted(counts.index[1])}, except for {cells_at(column, is_stray)}. Correct that, or "
            'blank it and pass missing="drop".'
        )
    raise DataError(
        f"The response {quoted(column.name)} of {title} has {len(words):,} categories "
        f"({listing(words)}). It must be numbers, or two values such as yes and no. Make a column "
        "of 0 and 1 for the category that you want."
    )


def read_responses(source: Source, frame: pd.DataFrame, name: str) -> Responses:
    """Read a column of numbers, or of two words."""
    column = frame[source.find(name)]
    if source.value_labels(source.find(name)) or mostly_numbers(column):
        return Responses(NumberColumn.of(source, name).read(frame))
    codes, labels = factorize(column)
    texts = list(map(label_text, labels))
    is_missing = looks_missing(texts)
    are_booleans = all(isinstance(label, bool) for label in labels)
    if are_booleans or looks_numeric(texts)[~is_missing].all():
        return Responses(NumberColumn.of(source, name).read(frame))

    spellings: dict[str, str] = {}  # the first of those that differ only in case or spaces
    word_of_label = [
        None if missing else spellings.setdefault(loose_name(text), text)
        for text, missing in zip(texts, is_missing, strict=True)
    ]
    word_of_label.append(None)  # for the code -1, which marks an empty cell
    cells = pd.Series(np.array(word_of_label, dtype=object)[codes], dtype=object)
    words = list(spellings.values())
    if len(words) > 2:
        _refuse_more_words(column, cells, words, source.title)
    yes = _word_for_yes(words, column, source.title)
    return Responses(np.where(cells.isna(), np.nan, cells == yes), yes)
