"""The rows of a likelihood. They are sampled units, or anything else that has a response."""

from dataclasses import KW_ONLY, dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints, frozen
from pymc_sae.data.sample.replicate_weights import ReplicateWeights
from pymc_sae.tables.labels import label_index


class ReadOnlyArrays:
    """A dataclass that keeps read-only copies of its arrays."""

    def __post_init__(self: Any) -> None:
        for field in fields(self):
            value = getattr(self, field.name)
            if isinstance(value, np.ndarray):
                object.__setattr__(self, field.name, frozen(value))


@dataclass(frozen=True, eq=False)
class Observations(ReadOnlyArrays):
    """All that models, samplers and LOO read. Each field has one entry for each row.

    A kind of observation also registers its direct estimates, with `direct_table_of`.
    """

    index: pd.Index
    area: Ints  # position among the areas
    raw: Floats
    y: Floats  # on the model's scale
    x: Floats
    _: KW_ONLY
    cluster: Ints | None = None  # position among the survey's clusters
    likelihood_weight: Floats | None = None  # what a pseudo-likelihood raises each row's term to
    rounding_variance: Floats | None = None  # the variance that rounding adds to y
    exposure: Floats | None = None  # of a count
    added: Floats | None = None  # (row, column): what terms read beyond the formula's columns
    file_row: Ints | None = None  # the number that the file's own program shows

    @cached_property
    def labels(self) -> pd.Index:
        """The rows as a coordinate: the table's index if plain and unique, else positions."""
        if self.index.nlevels == 1 and not self.index.hasnans:
            labels = label_index(self.index.tolist(), "unit")
            if labels.is_unique:
                return labels
        return pd.RangeIndex(len(self.y))

    @property
    def row_names(self) -> pd.Index:
        """What messages call the rows."""
        return self.index if self.file_row is None else pd.Index(self.file_row)

    @property
    def tie_breakers(self) -> list[Any]:
        """The columns that order rows with equal responses, the least decisive first."""
        columns = [self.exposure, self.likelihood_weight, *self.x.T]
        if self.added is not None:
            columns += list(self.added.T)
        return [column for column in columns if column is not None]

    def take(self, rows: Ints) -> Self:
        """Keep some rows, in the order given."""
        columns = {field.name: getattr(self, field.name) for field in fields(self)}
        kept = {name: values[rows] for name, values in columns.items() if values is not None}
        return replace(self, **kept)


@dataclass(frozen=True, eq=False, kw_only=True)
class UnitSample(Observations):
    """Sampled units of the population, with their design: everything that is confidential."""

    weight: Floats | None = None  # survey weights
    mass: Floats | None = None  # census weights; NaN when they exist but are not known
    stratum: Ints | None = None
    psu: Ints | None = None  # the first-stage unit: the cluster, or several if it spans areas
    key: pd.Index | None = None  # what links it to the census
    drawn: Ints | None = None  # its stratum's first-stage units, if some lost all their rows
    replicates: ReplicateWeights | None = None  # if given, they alone decide direct variances

    @property
    def tie_breakers(self) -> list[Any]:
        """The columns that order rows with equal responses, the least decisive first."""
        others = super().tie_breakers
        return others if self.weight is None else [self.weight, *others]
