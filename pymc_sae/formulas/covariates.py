"""Reading the formula's columns from any table, with the types that the sample gave them."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.constants.reading import MISSING_WORDS
from pymc_sae.errors import DataError
from pymc_sae.tables.aligned import AlignedSource
from pymc_sae.tables.columns import NumberColumn, holds_numbers
from pymc_sae.tables.labels import LabelMatcher, factorize, label_text, refuse_lookalikes
from pymc_sae.tables.source import Source

Levels = dict[str, list[Any]]  # of each categorical column; the other columns are numbers


def _sorted_levels(labels: list[Any]) -> list[Any]:
    """Order levels by value alone, so that neither the file nor the dtype picks the reference."""
    texts = [label_text(label) for label in labels]
    if all(re.fullmatch(r"-?[1-9]\d*|0", text) for text in texts):
        return sorted(map(int, texts))
    return sorted(texts)


def find_levels(
    source: Source, frame: pd.DataFrame, columns: list[str], declared: frozenset[str]
) -> Levels:
    """Decide which of the sample's columns are categories, and list their levels."""
    levels = {}
    for name in columns:
        column = frame[source.find(name)]
        if name in declared or not holds_numbers(source, column):
            labels = factorize(column)[1]
            refuse_lookalikes(labels, name, source.title)
            levels[name] = _sorted_levels(labels)
    return levels


def notice_doubtful_types(
    source: Source, frame: pd.DataFrame, columns: list[str], levels: Levels
) -> None:
    """Say where a column's type was a judgement that the user may not share."""
    for name in columns:
        column = frame[source.find(name)]
        if name in levels:
            words = [level for level in levels[name] if str(level).upper() in MISSING_WORDS]
            if words:
                notify(
                    f"Column {quoted(name)} of {source.title} has the value {listing(words)}, "
                    "which is taken as a category. Leave those cells empty if they are missing."
                )
        elif not source.is_file and pd.api.types.infer_dtype(column) == "string":
            notify(
                f"Column {quoted(name)} of {source.title} holds numbers as text, and was "
                f"converted. Write C({name}) in the formula if they are categories."
            )


@dataclass(frozen=True)
class _CategoryColumn:
    name: str
    title: str
    levels: list[Any]
    matcher: LabelMatcher

    def read(self, frame: pd.DataFrame, allow_unseen: bool) -> pd.Categorical:
        codes, labels = factorize(frame[self.name])
        where = f"column {quoted(self.name)} of {self.title}"
        positions = self.matcher.positions(labels, where)
        unseen = [label for label, position in zip(labels, positions, strict=True) if position < 0]
        if unseen and not allow_unseen:
            raise DataError(
                f"The category {listing(unseen)} is in {where} but not in the sample, so it has no "
                f"coefficient. Merge it with one of {listing(self.levels)}, in both tables."
            )
        level_of_code = np.append(positions, -1)  # a missing cell has the code -1, and keeps it
        return pd.Categorical.from_codes(level_of_code[codes], self.levels)


class CovariateReader:
    """Reads the formula's columns from one table, the same way in every chunk.

    For a population table, ``sample`` is the table that the levels came from.
    """

    def __init__(
        self, source: Source, columns: list[str], levels: Levels, sample: Source | None = None
    ) -> None:
        self._readers: dict[str, NumberColumn | _CategoryColumn] = {}
        for name in columns:
            if name in levels:
                known = levels[name]
                if isinstance(sample, AlignedSource):
                    known = sample.respelt(pd.Series(known, name=sample.find(name))).tolist()
                matcher = LabelMatcher(known)
                column = source.find(name)
                self._readers[name] = _CategoryColumn(column, source.title, levels[name], matcher)
            else:
                self._readers[name] = NumberColumn.of(source, name)
        self.names = [reader.name for reader in self._readers.values()]

    def read(self, frame: pd.DataFrame, allow_unseen: bool = False) -> pd.DataFrame:
        """Return floats and categoricals, under the formula's names.

        A category that the sample lacks is refused, or if that is allowed is read as missing.
        """
        typed = {}
        for name, reader in self._readers.items():
            if isinstance(reader, NumberColumn):
                advice = f", or write C({name}) in the formula if the column holds categories"
                typed[name] = reader.read(frame, advice)
            else:
                typed[name] = reader.read(frame, allow_unseen)
        return pd.DataFrame(typed, index=pd.RangeIndex(len(frame)))

    def report(self) -> None:
        """Warn of categories that were matched despite their spelling."""
        for reader in self._readers.values():
            if isinstance(reader, _CategoryColumn):
                reader.matcher.report(f"column {quoted(reader.name)} of {reader.title}")


def gaps_in(typed: pd.DataFrame) -> dict[str, Bools]:
    """Flag each column's missing and infinite values."""
    return {
        name: ~np.isfinite(column.to_numpy()) if column.dtype == float else column.isna().to_numpy()
        for name, column in typed.items()
    }
