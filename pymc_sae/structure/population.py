"""The population's rows as terms see them, and averages over them by area."""

import hashlib
import itertools
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_sae._runtime.arrays import Floats, Ints, slices
from pymc_sae._runtime.kernels.matmul import BlockDesign, add_rows
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.data.population.added_columns import (
    AddedColumn,
    ColumnReader,
    population_frames,
    population_source,
)
from pymc_sae.data.population.census import CensusDecoder
from pymc_sae.data.survey import Survey
from pymc_sae.structure.blocks import Rows
from pymc_sae.structure.reshaping import Reshaping
from pymc_sae.structure.sums import Sum

PIECE_ROWS = 8192  # a wide design of this many rows stays in the processor's cache


def sample_rows(survey: Survey) -> Rows:
    """Give the sampled units."""
    units = survey.observations
    return Rows(units.x, units.area, units.cluster, units.added, units.exposure)


def _read_added(readers: Sequence[ColumnReader], frame: pd.DataFrame) -> Floats | None:
    """Return the added columns, as (row, column), or None if there are none."""
    return np.column_stack([reader.read(frame) for reader in readers]) if readers else None


def area_rows(survey: Survey, added: Sequence[AddedColumn]) -> Rows:
    """Give a table of means, with each area as one row."""
    source = population_source(survey)
    readers = [ColumnReader(source, column) for column in added]
    frame = source.read(list({reader.name for reader in readers}))
    return Rows(
        survey.areas.means, np.arange(len(survey.areas.n)), None, _read_added(readers, frame)
    )


@dataclass(frozen=True)
class RowDecoder:
    """Turns a census's cells into `Rows`. Small enough to send to a worker with each task."""

    census: CensusDecoder
    reshaping: Reshaping | None
    readers: list[ColumnReader]

    @classmethod
    def of(
        cls, survey: Survey, reshaping: Reshaping | None, added: Sequence[AddedColumn]
    ) -> "RowDecoder":
        """Find the added columns in the census."""
        source = population_source(survey)
        assert survey.census is not None
        readers = [ColumnReader(source, column) for column in added]
        return cls(survey.census.decoder, reshaping, readers)

    @property
    def names(self) -> list[str]:
        """The columns to read."""
        return list(dict.fromkeys([*self.census.names, *(reader.name for reader in self.readers)]))

    def rows(self, frame: pd.DataFrame) -> Rows:
        """Decode a chunk."""
        x = self.census.x(frame)
        return Rows(
            x if self.reshaping is None else self.reshaping.apply(x),
            self.census.area.read(frame),
            self.census.clusters(frame),
            _read_added(self.readers, frame),
            self.census.exposures(frame),
        )


@dataclass(frozen=True)
class Population:
    """A census, which is streamed, or a table of means."""

    survey: Survey
    reshaping: Reshaping | None = None
    added: Sequence[AddedColumn] = ()

    def pieces(self) -> Iterator[tuple[Rows, Floats]]:
        """Yield rows, with their shares of their areas."""
        survey = self.survey
        if not survey.has_census:
            yield area_rows(survey, self.added), np.ones(len(survey.areas.n))
            return
        decoder = RowDecoder.of(survey, self.reshaping, self.added)
        for frame in population_frames(survey, decoder.names):
            rows = decoder.rows(frame)
            shares = decoder.census.masses(frame) / survey.areas.mass[rows.area]
            for piece in slices(len(frame), PIECE_ROWS):
                yield rows.take(piece), shares[piece]

    def area_means(self, columns: Callable[[Rows], Floats]) -> Floats:
        """Average (row, column) values within each area."""
        sums = None
        for rows, shares in self.pieces():
            values = np.ascontiguousarray(columns(rows), float)
            if sums is None:
                sums = np.zeros((len(self.survey.areas.n), values.shape[1]))
            add_rows(sums, rows.area.astype(np.int64), shares, values)
        assert sums is not None
        return sums

    def averages(self, mean: Sum) -> sparse.csr_array:
        """Give the matrix that takes a sum's coefficients to each area's mean of the sum.

        Clusters are left out, since their effects average 0 over an area's population.
        """
        n_areas = len(self.survey.areas.n)
        without_offsets = Sum(tuple(mean))

        def replayed(piece: tuple[Rows, Floats]) -> tuple[Ints, Floats, BlockDesign]:
            rows, shares = piece
            return rows.area.astype(np.int64), shares, without_offsets.design(rows)

        dense_means = np.zeros((n_areas, sum(block.size for block in mean.dense)))
        indexed_means = [sparse.csr_array((n_areas, block.size)) for block in mean.indexed]
        for area, shares, design in map_on_threads(replayed, self.pieces()):
            add_rows(dense_means, area, shares, design.x)
            for k, block in enumerate(mean.indexed):
                if block.shared_dim != "cluster":
                    values = shares * design.multipliers[:, k]
                    cells = (area, design.codes[:, k])
                    indexed_means[k] += sparse.csr_array((values, cells), (n_areas, block.size))
        return sparse.hstack([sparse.csr_array(dense_means), *indexed_means], format="csr")

    def digest(self) -> str:
        """Check the added columns in every row, and identify them with the sample's."""
        if not self.added:
            return ""
        source = population_source(self.survey)
        readers = [ColumnReader(source, column) for column in self.added]
        frames = population_frames(self.survey, list({reader.name for reader in readers}))
        in_population = (_read_added(readers, frame) for frame in frames)
        digest = hashlib.sha256()
        for values in itertools.chain([self.survey.observations.added], in_population):
            digest.update((np.asarray(values, "<f8") + 0.0).tobytes())  # adding 0 turns -0 into 0
        return digest.hexdigest()
