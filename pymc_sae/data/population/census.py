"""A census that is streamed: how to decode its rows, and what is kept of it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae.data.population.clusters import ClusterColumn
from pymc_sae.data.population.linkage import Links
from pymc_sae.formulas.covariates import CovariateReader
from pymc_sae.formulas.design import Design
from pymc_sae.tables.columns import NumberColumn, require_not_negative, require_positive
from pymc_sae.tables.compound import joined, label_parts
from pymc_sae.tables.labels import label_text
from pymc_sae.tables.source import Source


class LabelColumn:
    """Labels from one or more census columns, numbered in order of first appearance."""

    def __init__(self, source: Source, *names: str) -> None:
        self.names = list(map(source.find, names))
        self.title = source.title
        self.labels: list[Any] = []
        self.parts: list[tuple[Any, ...]] = []  # each label's value in each column
        self._code_of_text: dict[str, int] = {}

    def read(self, frame: pd.DataFrame) -> Ints:
        """Return each row's code, and learn any new labels."""
        chunk_codes, chunk_labels = label_parts(frame, self.names, self.title)
        census_codes = np.empty(len(chunk_labels), dtype=int)
        for chunk_code, parts in enumerate(chunk_labels):
            label = joined(parts)
            text = label_text(label)
            if text not in self._code_of_text:
                self._code_of_text[text] = len(self.labels)
                self.labels.append(label)
                self.parts.append(parts)
            census_codes[chunk_code] = self._code_of_text[text]
        return census_codes[chunk_codes]

    @property
    def found(self) -> pd.DataFrame:
        """A row for each combination of labels that has been read."""
        return pd.DataFrame(self.parts, columns=self.names, dtype=object)

    def renumbered(self, source: Source, order: Ints) -> "LabelColumn":
        """Return a reader of the same columns that numbers their combinations in this order."""
        ordered = LabelColumn(source, *self.names)
        ordered.read(self.found.iloc[order])  # it numbers them as it meets them
        return ordered


@dataclass(frozen=True)
class CensusColumns:
    """The columns that `prepare` was told give each row's key, weight, count and exposure."""

    unit: str | None = None
    weight: str | None = None
    count: str | None = None
    exposure: str | None = None


def _not_negative(column: NumberColumn, frame: pd.DataFrame) -> Floats:
    values = column.read(frame)
    require_not_negative(values, frame.index, column.name, column.title)
    return values


@dataclass(frozen=True)
class CensusDecoder:
    """Turns cells into numbers. Small enough to send to a worker with each task."""

    design: Design
    covariates: CovariateReader
    area: LabelColumn
    weight: NumberColumn | None
    cluster: ClusterColumn | None = None
    count: NumberColumn | None = None  # the rows are cells, of so many units each
    exposure: NumberColumn | None = None  # of each unit

    @property
    def size_names(self) -> list[str]:
        """The columns that say how much a row counts for."""
        return [column.name for column in (self.weight, self.count, self.exposure) if column]

    @property
    def names(self) -> list[str]:
        """The columns to read."""
        cluster = self.cluster.names if self.cluster else []
        names = [*self.area.names, *self.covariates.names, *self.size_names, *cluster]
        return list(dict.fromkeys(names))

    @property
    def title(self) -> str:
        """How messages name the census."""
        return self.area.title

    def clusters(self, frame: pd.DataFrame) -> Ints | None:
        """Return the rows' clusters, if known. The survey's come first, in the survey's order."""
        return self.cluster.read(frame) if self.cluster else None

    def x(self, frame: pd.DataFrame) -> Floats:
        """Return the rows' design matrix."""
        return self.design.encode(self.covariates.read(frame), frame.index, self.area.title)

    def weights(self, frame: pd.DataFrame) -> Floats:
        """Return the rows' census weights."""
        if self.weight is None:
            return np.ones(len(frame))
        weights = self.weight.read(frame)
        require_positive(weights, frame.index, self.weight.name, self.weight.title, "row")
        return weights

    def counts(self, frame: pd.DataFrame) -> Floats:
        """Return how many units each row stands for."""
        return np.ones(len(frame)) if self.count is None else _not_negative(self.count, frame)

    def masses(self, frame: pd.DataFrame) -> Floats:
        """Return the census weight of all of each row's units."""
        weights = self.weights(frame)
        return weights if self.count is None else self.counts(frame) * weights

    def exposures(self, frame: pd.DataFrame) -> Floats | None:
        """Return the exposure of one of each row's units, if the response has one."""
        return None if self.exposure is None else _not_negative(self.exposure, frame)

    def populated_frames(self, source: Source, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Yield some columns, a chunk at a time, without the cells in which nobody lives."""
        if self.count is None:
            yield from source.frames(names)
            return
        for frame in source.frames(list(dict.fromkeys([*names, self.count.name]))):
            is_populated = self.counts(frame) > 0
            if is_populated.any():
                yield frame[is_populated]


@dataclass(frozen=True)
class Census:
    """A checked census, of which only sums are kept in memory."""

    source: Source
    decoder: CensusDecoder
    n_rows: int  # without any empty cells
    sizes: Floats
    masses: Floats  # the sum of census weights in each area
    exposures: Floats | None  # the sum of those weights times the exposures
    means: Floats
    sds: Floats  # of each design column, over the whole census
    links: Links | None
    digest: str
    clusters_found: Bools  # which of the survey's clusters it has, if it has the column
    minima: Floats  # of each design column
    maxima: Floats
    findings: tuple[str, ...]  # on values that are new to the sample
    odd_columns: Bools  # the design columns that those enter

    def frames(self, names: Sequence[str]) -> Iterator[pd.DataFrame]:
        """Yield some columns of the rows that hold units, a chunk at a time."""
        return self.decoder.populated_frames(self.source, names)

    def with_areas_in(self, order: Ints) -> "Census":
        """Renumber the areas, before any sampled unit is linked."""
        return replace(
            self,
            decoder=replace(self.decoder, area=self.decoder.area.renumbered(self.source, order)),
            sizes=self.sizes[order],
            masses=self.masses[order],
            exposures=None if self.exposures is None else self.exposures[order],
            means=self.means[order],
        )


def add_in_order(sums: Floats, codes: Ints, columns: Iterable[Floats], n_groups: int) -> Floats:
    """Add rows to their groups' sums one by one, so that chunking cannot change the rounding."""
    sums = np.pad(sums, ((0, 0), (0, n_groups - sums.shape[1])))
    for row, column in zip(sums, columns, strict=True):
        np.add.at(row, codes, column)
    return sums


def typed_numbers(typed: pd.DataFrame) -> Floats:
    """Return covariates as read, with codes for categories: unlike logs, exact on any machine."""
    numbers = np.empty(typed.shape, order="F")
    for position, (_, column) in enumerate(typed.items()):
        numbers[:, position] = column if column.dtype == float else column.cat.codes
    return numbers + 0.0  # -0.0 and 0.0 are one value
