"""The population's areas, and each sampled unit's place among them."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.periods.panel import AreaPeriods, Periods
from pymc_sae.data.periods.timeline import Timeline
from pymc_sae.data.population.area_means import MeansTable
from pymc_sae.data.population.cells import refuse_units_without_a_cell
from pymc_sae.data.population.census import Census, CensusColumns
from pymc_sae.data.population.census_scan import scan_census
from pymc_sae.data.population.clusters import ClusterColumn, check_census_clusters
from pymc_sae.data.population.linkage import Linker, Links
from pymc_sae.data.sample.design import DesignColumns, SamplingDesign
from pymc_sae.data.sample.reading import Sample
from pymc_sae.data.survey import Areas
from pymc_sae.errors import DataError
from pymc_sae.tables.labels import JOINT, label_index
from pymc_sae.tables.source import Source


class MatchedAreas(NamedTuple):
    """The population's areas."""

    areas: Areas
    unit_area: Ints  # each sampled unit's position among them
    periods: Periods | None
    census: Census | None = None


def areas_from_means(
    source: Source, sample: Sample, area: list[str], size: str | None, timeline: Timeline | None
) -> MatchedAreas:
    """Match the sample with a table of means. With periods, ``area`` ends with their column."""
    table = MeansTable.read(source, area)
    in_time = None
    if timeline is not None:
        table, in_time = table.in_time(area, timeline)
    unit_area = sample.area_positions(area, table.labels, source.title)
    n = np.bincount(unit_area, minlength=len(table.labels))
    sizes = table.sizes(size)
    table.notice_total_row(sizes, n)
    labels = label_index(source.as_labels(table.labels), JOINT.join(area))
    means = table.design_means(sample, unit_area)
    areas = Areas(labels, n, sizes, sizes, means, table.groupings())
    return MatchedAreas(areas, unit_area, in_time.periods(n > 0) if in_time else None)


def areas_from_census(
    source: Source,
    sample: Sample,
    columns: DesignColumns,
    design: SamplingDesign,
    census_columns: CensusColumns,
    timeline: Timeline | None,
) -> MatchedAreas:
    """Check a census, and match the sample with it."""
    area = columns.area_in_period
    unit = census_columns.unit
    linker = None
    if unit is not None:
        key = [unit, columns.period] if columns.period else [unit]
        keys = sample.frame[list(map(sample.source.find, key))]
        linker = Linker(keys, sample.source.title, source, key)
    cluster = ClusterColumn.of(source, sample, columns, design)
    census = scan_census(source, sample, area, census_columns, linker, cluster)
    in_time = None
    renumbered = np.arange(len(census.sizes))
    if timeline is not None:
        in_time = AreaPeriods(source, timeline, area, census.decoder.area.parts)
        renumbered = np.argsort(in_time.order)
        census = census.with_areas_in(in_time.order)
    labels = source.as_labels(census.decoder.area.labels)
    unit_area = sample.area_positions(area, labels, source.title)
    if linker:  # after the areas, since a missing area explains its missing keys
        links = linker.finish()
        links = replace(links, area=renumbered[links.area])
        _refuse_moved_units(links, unit_area, labels, unit, source.title)
        census = replace(census, links=links)
    if census_columns.count:
        refuse_units_without_a_cell(census, sample, unit_area)
    if cluster:
        name = JOINT.join(columns.cluster)
        check_census_clusters(design, census.clusters_found, census.links, name, source.title)
    areas = Areas(
        label_index(labels, JOINT.join(area)),
        np.bincount(unit_area, minlength=len(labels)),
        census.sizes,
        census.masses,
        census.means,
        _area_groupings(census, area),
        census.exposures,
    )
    periods = in_time.periods(areas.n > 0) if in_time else None
    return MatchedAreas(areas, unit_area, periods, census)


def _refuse_moved_units(
    links: Links, unit_area: Ints, labels: list[Any], unit: str | None, title: str
) -> None:
    """Refuse linked units that the census puts in another area than the sample does."""
    cases = [
        f"{quoted(links.keys[row])} ({quoted(labels[unit_area[row]])} against "
        f"{quoted(labels[links.area[row]])})"
        for row in np.flatnonzero(links.area != unit_area)
    ]
    if cases:
        raise DataError(
            f"Units are in different areas in the sample and {title}: their {quoted(unit)} "
            f"is {listing(cases, quote=False)}. Correct the area or the key."
        )


def _area_groupings(census: Census, area: list[str]) -> dict[str, list[Any]]:
    """Return each area's label in each column, if several columns name the areas together."""
    if len(area) == 1:
        return {}
    labels_by_column = zip(*census.decoder.area.parts, strict=True)
    return {
        name: census.source.as_plain_labels(labels)
        for name, labels in zip(area, labels_by_column, strict=True)
    }
