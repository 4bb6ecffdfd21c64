"""A sample and its population, checked and matched."""

import hashlib
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints, frozen
from pymc_sae._runtime.present.text import counted
from pymc_sae.data.area_level.table import AreaTable, Published
from pymc_sae.data.checks.propriety import Information
from pymc_sae.data.observations import Observations, ReadOnlyArrays, UnitSample
from pymc_sae.data.origin import Origin
from pymc_sae.data.periods.panel import Periods
from pymc_sae.data.population.census import Census
from pymc_sae.errors import DataError
from pymc_sae.formulas.formula import Formula, parse_formula
from pymc_sae.formulas.response import Response
from pymc_sae.tables.labels import label_text


@dataclass(frozen=True, eq=False)
class Areas(ReadOnlyArrays):
    """The population's areas, in the population table's order."""

    labels: pd.Index
    n: Ints
    size: Floats  # NaN when not given
    mass: Floats  # the sum of census weights, or the size
    means: Floats
    groupings: dict[str, list[Any]] = field(default_factory=dict)  # columns known by area
    exposure: Floats | None = None  # the sum of the units' exposures, times any census weights

    @cached_property
    def by_label(self) -> Ints:
        """The positions in an order that depends on neither the table's nor the labels' type."""
        texts = [label_text(label) for label in self.labels]
        return np.array(sorted(range(len(texts)), key=texts.__getitem__))

    @cached_property
    def rank(self) -> Ints:
        """Each area's place in that order."""
        return np.argsort(self.by_label)


def _withheld(observations: str) -> DataError:
    return DataError(
        f"This needs the {observations}, and the fit was saved with microdata=False. Load it with "
        "sae.load(path, data=...), giving the data that it was fitted to."
    )


@dataclass(frozen=True, eq=False)
class Survey:
    """Everything that `prepare` or `prepare_areas` found. `SAEData` is its public front."""

    formula: str
    coefs: tuple[str, ...]
    response: Response
    areas: Areas
    information: Information
    digest: str
    observed: Observations | None  # None in a fit that was saved without microdata
    census: Census | None = None
    has_census: bool = False  # stays true in a loaded fit, which lacks the census itself
    sample_source: Any = None  # with the rows kept, for columns that are named later
    clusters: pd.Index | None = None  # the sampled ones, as text. Each lies in one area
    design: dict[str, Any] = field(default_factory=dict)  # the columns of the areas and the design
    bounds: tuple[float, float] = (-np.inf, np.inf)  # of a binary response or a percentage
    yes: str | None = None  # the word that counts as 1, if the response has two words
    labels: dict[float, str] = field(default_factory=dict)  # of the response's values, if any
    is_categorical: bool = False  # those values are only codes for their labels
    exposure: str | None = None  # the name of a count's column of exposures
    n_cells: int | None = None  # the census's rows, if each stands for some number of units
    area_table: AreaTable | None = None  # for area-level data, where ``areas.n`` counts estimates
    periods: Periods | None = None  # with them, each of the ``areas`` is one place in one period
    origin: Origin = Origin()

    @property
    def places(self) -> pd.Index:
        """The areas as the user names them, each once however many periods there are."""
        return self.areas.labels if self.periods is None else self.periods.places

    @cached_property
    def sorted_places(self) -> tuple[tuple[str, ...], Ints]:
        """The places' labels in an order that is not the table's, and each area's among them."""
        texts = list(map(label_text, self.places))
        order = sorted(range(len(texts)), key=texts.__getitem__)
        rank = np.argsort(order)
        of_area = rank if self.periods is None else rank[self.periods.place_of_area]
        return tuple(texts[place] for place in order), of_area

    @property
    def observations(self) -> Observations:
        """The rows of the likelihood, or an error if a saved fit left them out."""
        if self.observed is None:
            raise _withheld("direct estimates" if self.is_area_level else "sampled units")
        return self.observed

    @property
    def is_area_level(self) -> bool:
        """Whether the data are a table of direct estimates."""
        return self.area_table is not None

    @property
    def parsed_formula(self) -> Formula:
        """The formula, read as one for this kind of data."""
        return parse_formula(self.formula, of_areas=self.is_area_level)

    @property
    def error_correlation(self) -> float:
        """That of an area's direct estimates in adjacent periods, or 0 for sampled units."""
        return 0.0 if self.area_table is None else self.area_table.correlation

    @property
    def published(self) -> Published:
        """Every area's direct estimate and standard error, including any that a model left out."""
        assert self.area_table is not None
        if self.area_table.published is None:
            raise _withheld("direct estimates")
        return self.area_table.published

    @property
    def table_title(self) -> str:
        """How messages name the table that has a row for each area."""
        return "the areas table" if self.is_area_level else "the means table"

    def require_unit_level(self, purpose: str, advice: str = "") -> None:
        """Refuse what a table of direct estimates cannot serve."""
        if self.is_area_level:
            raise DataError(
                f"{purpose} needs sampled units, and these data are direct estimates by area. "
                f"{advice or 'With the units, use sae.prepare.'}"
            )

    @property
    def has_units(self) -> bool:
        """Whether sampled units are at hand."""
        return isinstance(self.observed, UnitSample)

    @property
    def units(self) -> UnitSample:
        """The observations, for what only makes sense if they are sampled units."""
        self.require_unit_level("This")
        observations = self.observations
        if not isinstance(observations, UnitSample):
            raise DataError("This needs sampled units, and these data are of another kind.")
        return observations

    @cached_property
    def canonical_rows(self) -> Ints:
        """The observations in order of area, cluster and values, and so not in the table's."""
        rows = self.observations
        area_rank = self.areas.rank[rows.area]
        keys = [key for key in (rows.raw, rows.cluster, area_rank) if key is not None]
        order = np.lexsort(keys)
        has_ties = not np.diff(rows.raw[order]).all()
        return frozen(np.lexsort(rows.tie_breakers + keys) if has_ties else order)

    @cached_property
    def fingerprint(self) -> int:
        """A number that tells surveys apart, whatever their order, labels' type and units."""
        _, ranks = np.unique(self.observations.raw, return_inverse=True)
        sample_sizes = self.areas.n[self.areas.by_label]
        pattern = np.concatenate([sample_sizes, ranks[self.canonical_rows]]).astype("<i8")
        return int.from_bytes(hashlib.sha256(pattern.tobytes()).digest()[:8], "little")

    def without_rows(self, rows: Ints) -> "Survey":
        """Leave some units out of the direct estimates, as if they had not been sampled."""
        if not len(rows):
            return self
        kept = np.delete(np.arange(len(self.units.raw)), rows)
        units = self.units.take(kept)
        areas = replace(self.areas, n=np.bincount(units.area, minlength=len(self.areas.n)))
        census = self.census
        if census is not None and census.links is not None:
            census = replace(census, links=census.links.take(kept))
        source = self.sample_source
        if source is not None:
            table, is_kept = source
            is_kept = is_kept.copy()
            is_kept[np.flatnonzero(is_kept)[rows]] = False
            source = (table, is_kept)
        return replace(self, observed=units, areas=areas, census=census, sample_source=source)

    def in_canonical_order(self) -> "Survey":
        """Sort areas and rows, so that a seed's draws do not depend on the tables' order."""
        order = self.areas.by_label
        units = self.units
        area = self.areas.rank[units.area]
        rows = np.lexsort((units.y, area))
        ties_with_next = (np.diff(units.y[rows]) == 0) & (np.diff(area[rows]) == 0)
        if ties_with_next.any():
            design = [values for values in (units.weight, units.cluster) if values is not None]
            rows = np.lexsort((*design, *units.x.T, units.y, area))
        areas = Areas(
            labels=self.areas.labels[order],
            n=self.areas.n[order],
            size=self.areas.size[order],
            mass=self.areas.mass[order],
            means=self.areas.means[order],
        )
        return replace(self, areas=areas, observed=replace(units.take(rows), area=area[rows]))

    @property
    def sampled_areas_words(self) -> str:
        """How many of the areas have been sampled, in any period, for people."""
        n_sampled = len(np.unique(self.sorted_places[1][self.areas.n > 0]))
        return f"{n_sampled:,} of {counted(len(self.places), 'area')}"

    @property
    def population_words(self) -> str:
        """What is known of the population, for people."""
        if not self.has_census:
            return "area means"
        if self.periods is not None:
            mean_size = self.areas.size.sum() / len(self.periods.labels)
            return f"a census of about {counted(round(mean_size), 'unit')} in a period"
        census = f"a census of {counted(round(self.areas.size.sum()), 'unit')}"
        return census if self.n_cells is None else f"{census} in {counted(self.n_cells, 'cell')}"
