"""A sample and its population, checked and matched."""

import hashlib
from dataclasses import dataclass, field, fields, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints, frozen
from pymc_sae._runtime.present.text import counted
from pymc_sae.data.checks.propriety import Information
from pymc_sae.data.population.census import Census
from pymc_sae.errors import DataError
from pymc_sae.formulas.response import Response
from pymc_sae.tables.labels import label_index, label_text


class _ReadOnlyArrays:
    def __post_init__(self: Any) -> None:
        for name in (own.name for own in fields(self)):
            if isinstance(value := getattr(self, name), np.ndarray):
                object.__setattr__(self, name, frozen(value))


@dataclass(frozen=True, eq=False)
class Units(_ReadOnlyArrays):
    """The sampled units: everything that is confidential."""

    index: pd.Index
    area: Ints  # position among the areas
    raw: Floats
    y: Floats  # on the model's scale
    x: Floats
    weight: Floats | None = None  # survey weights
    mass: Floats | None = None  # census weights; NaN when they exist but are not known
    cluster: Ints | None = None  # position among the survey's clusters
    power: Floats | None = None  # what a pseudo-likelihood raises each unit's term to
    blur: Floats | None = None  # the variance that rounding adds to y
    added: Floats | None = None  # (unit, column): what terms read beyond the formula's columns
    stratum: Ints | None = None
    psu: Ints | None = None  # the first-stage unit: the cluster, or several if it spans areas
    key: pd.Index | None = None  # what links it to the census
    drawn: Ints | None = None  # its stratum's first-stage units, if some lost all their rows
    file_row: Ints | None = None  # the number that the file's own program shows

    @cached_property
    def labels(self) -> pd.Index:
        """The units as a coordinate: the sample's index if plain and unique, else positions."""
        plain = self.index.nlevels == 1 and not self.index.hasnans
        labels = label_index(self.index.tolist(), "unit") if plain else None
        return labels if labels is not None and labels.is_unique else pd.RangeIndex(len(self.y))

    @property
    def row_names(self) -> pd.Index:
        """What messages call the rows."""
        return self.index if self.file_row is None else pd.Index(self.file_row)

    def take(self, rows: Ints) -> "Units":
        """Keep some rows, in the order given."""
        own = {column.name: getattr(self, column.name) for column in fields(self)}
        return Units(**{k: None if v is None else v[rows] for k, v in own.items()})  # type: ignore[arg-type]


@dataclass(frozen=True, eq=False)
class Areas(_ReadOnlyArrays):
    """The population's areas, in the population table's order."""

    labels: pd.Index
    n: Ints
    size: Floats  # NaN when not given
    mass: Floats  # the sum of census weights, or the size
    means: Floats
    groupings: dict[str, list[Any]] = field(default_factory=dict)  # columns known by area

    @cached_property
    def by_label(self) -> Ints:
        """The positions in an order that depends on neither the table's nor the labels' type."""
        texts = [label_text(label) for label in self.labels]
        return np.array(sorted(range(len(texts)), key=texts.__getitem__))


@dataclass(frozen=True, eq=False)
class Survey:
    """Everything that `prepare` found. `SAEData` is its public front."""

    formula: str
    coefs: tuple[str, ...]
    response: Response
    areas: Areas
    information: Information
    digest: str
    microdata: Units | None
    census: Census | None = None
    has_census: bool = False  # stays true in a loaded fit, which lacks the census itself
    sample_source: Any = None  # with the rows kept, for columns that are named later
    clusters: pd.Index | None = None  # the sampled ones, as text. Each lies in one area
    design: dict[str, Any] = field(default_factory=dict)  # the area, cluster and strata columns
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of a binary response or a percentage
    yes: str | None = None  # the word that counts as 1, if the response has words

    @property
    def units(self) -> Units:
        """The sampled units, or an error if a saved fit left them out."""
        if self.microdata is None:
            raise DataError(
                "This needs the sampled units, and the fit was saved with microdata=False. Load it "
                "with sae.load(path, data=...), giving the data that it was fitted to."
            )
        return self.microdata

    @cached_property
    def canonical_rows(self) -> Ints:
        """The sampled units in order of area, cluster and values, and so not in the table's."""
        units = self.units
        main = [units.raw, units.cluster, np.argsort(self.areas.by_label)[units.area]]
        order = np.lexsort(main := [key for key in main if key is not None])
        if np.diff(units.raw[order]).all():
            return frozen(order)
        ties = [
            units.weight,
            units.power,
            *units.x.T,
            *(() if units.added is None else units.added.T),
        ]
        return frozen(np.lexsort([key for key in ties if key is not None] + main))

    @cached_property
    def fingerprint(self) -> int:
        """A number that tells surveys apart, whatever their order, labels' type and units."""
        ranks = np.unique(self.units.raw, return_inverse=True)[1][self.canonical_rows]
        pattern = np.concatenate([self.areas.n[self.areas.by_label], ranks]).astype("<i8")
        return int.from_bytes(hashlib.sha256(pattern.tobytes()).digest()[:8], "little")

    def without_rows(self, rows: Ints) -> "Survey":
        """Leave some units out of the direct estimates, as if they had not been sampled."""
        if not len(rows):
            return self
        kept = np.delete(np.arange(len(self.units.raw)), rows)
        units, census, source = self.units.take(kept), self.census, self.sample_source
        areas = replace(self.areas, n=np.bincount(units.area, minlength=len(self.areas.n)))
        if census is not None and census.links is not None:
            census = replace(census, links=census.links.take(kept))
        if source is not None:
            in_table = source[1].copy()
            in_table[np.flatnonzero(in_table)[rows]] = False
            source = source[0], in_table
        return replace(self, microdata=units, areas=areas, census=census, sample_source=source)

    def in_canonical_order(self) -> "Survey":
        """Sort areas and rows, so that a seed's draws do not depend on the tables' order."""
        order, units = self.areas.by_label, self.units
        area = np.argsort(order)[units.area]
        rows = np.lexsort((units.y, area))
        if ((np.diff(units.y[rows]) == 0) & (np.diff(area[rows]) == 0)).any():
            design = [own for own in (units.weight, units.cluster) if own is not None]
            rows = np.lexsort((*design, *units.x.T, units.y, area))
        own = self.areas
        areas = Areas(
            own.labels[order], own.n[order], own.size[order], own.mass[order], own.means[order]
        )
        return replace(self, areas=areas, microdata=replace(units.take(rows), area=area[rows]))

    @property
    def population_words(self) -> str:
        """What is known of the population, for people."""
        if self.has_census:
            return f"a census of {counted(int(self.areas.size.sum()), 'unit')}"
        return "area means"
