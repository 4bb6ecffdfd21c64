"""What the tasks of a census pass share, and how they decode the census's rows."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae.data.population.added_columns import ColumnReader
from pymc_sae.data.population.census import LabelColumn
from pymc_sae.estimation.prediction.census.posterior import CensusUnits, Simulator
from pymc_sae.estimation.targets.measures import AVERAGES
from pymc_sae.estimation.targets.target import Target
from pymc_sae.structure.blocks import Rows
from pymc_sae.structure.population import RowDecoder
from pymc_sae.tables.source import TablePart

_SUMMED = ("total", *AVERAGES)


class Chunk(NamedTuple):
    """Decoded census rows."""

    units: CensusUnits
    rows: Rows

    def take(self, kept: Ints | slice) -> "Chunk":
        """Keep some rows."""
        return Chunk(CensusUnits._make(column[kept] for column in self.units), self.rows.take(kept))

    @classmethod
    def joined(cls, chunks: list["Chunk"]) -> "Chunk":
        """Put chunks end to end."""
        columns = zip(*(chunk.units for chunk in chunks), strict=True)
        units = CensusUnits._make(np.concatenate(pieces) for pieces in columns)
        return cls(units, Rows.joined([chunk.rows for chunk in chunks]))


class Observed(NamedTuple):
    """The responses that census units keep, in order of their positions in the census.

    These are plain arrays, because threads share them and a pandas index builds its look-up table
    on first use, with no lock.
    """

    position: Ints
    response: Floats

    def at(self, position: Ints) -> Floats:
        """Return some census rows' responses, with NaN for those that must be predicted."""
        if not len(self.position):
            return np.full(len(position), np.nan)
        nearest = np.searchsorted(self.position, position).clip(max=len(self.position) - 1)
        return np.where(self.position[nearest] == position, self.response[nearest], np.nan)


@dataclass(frozen=True)
class Job:
    """What every task of a pass needs."""

    decoder: RowDecoder
    simulator: Simulator
    targets: list[Target]
    of_area: Ints | None  # each area's group, if groups are made of whole areas
    column: LabelColumn | None  # of groups that cut across areas
    observed: Observed
    lines: Mapping[str, ColumnReader]  # by the name that a target gives its column
    period_of_area: Ints  # all 0, if the data have no periods
    medians: Floats | None = None  # the population's, as (period, draw)

    @property
    def summed(self) -> list[Target]:
        """The targets that are weighted sums."""
        return [target for target in self.targets if target.kind in _SUMMED]

    @property
    def gathered(self) -> list[Target]:
        """The targets that need whole groups."""
        return [target for target in self.targets if target.kind not in _SUMMED]

    @property
    def names(self) -> list[str]:
        """The columns to read."""
        names = self.decoder.names + [reader.name for reader in self.lines.values()]
        if self.column:
            names += self.column.names
        return list(dict.fromkeys(names))

    def by_period(self, chunk: Chunk) -> Iterator[tuple[int, Chunk]]:
        """Split some rows by their period."""
        period = self.period_of_area[chunk.rows.area]
        for position in np.unique(period).tolist():
            is_in_period = period == position
            yield (
                position,
                chunk if is_in_period.all() else chunk.take(np.flatnonzero(is_in_period)),
            )

    def _arguments(self, frame: pd.DataFrame) -> Floats:
        """Return each row's line or other argument, as (row, summed target)."""
        arguments = np.empty((len(frame), len(self.summed)))
        for k, target in enumerate(self.summed):
            if target.line_column:
                arguments[:, k] = self.lines[target.line_column].read(frame)
            else:
                arguments[:, k] = target.argument
        return arguments

    def groups(self, frame: pd.DataFrame) -> Ints:
        """Return each row's group."""
        if self.column is not None:
            return self.column.read(frame)
        assert self.of_area is not None
        return self.of_area[self.decoder.census.area.read(frame)]

    def _decoded(self, frame: pd.DataFrame, group: Ints, position: Ints) -> Chunk:
        units = CensusUnits(
            position=position,
            group=group,
            n_units=self.decoder.census.counts(frame),
            weight=self.decoder.census.weights(frame),
            observed=self.observed.at(position),
            argument=self._arguments(frame),
        )
        return Chunk(units, self.decoder.rows(frame))

    def populated_frames(self, first: int, part: TablePart) -> Iterator[tuple[pd.DataFrame, Ints]]:
        """Yield a part's rows with their positions, without the cells in which nobody lives."""
        for frame in part.frames():
            position = first + np.arange(len(frame))
            first += len(frame)
            if self.decoder.census.count is None:
                yield frame, position
                continue
            is_populated = self.decoder.census.counts(frame) > 0
            if is_populated.any():
                yield frame[is_populated], position[is_populated]

    def rows(self, first: int, part: TablePart, wanted: range | None = None) -> Iterator[Chunk]:
        """Decode a part that starts at position ``first``, keeping the wanted groups."""
        for frame, position in self.populated_frames(first, part):
            group = self.groups(frame)
            if wanted is None:
                if len(frame):
                    yield self._decoded(frame, group, position)
                continue
            is_wanted = (group >= wanted.start) & (group < wanted.stop)
            if is_wanted.any():
                yield self._decoded(frame[is_wanted], group[is_wanted], position[is_wanted])
