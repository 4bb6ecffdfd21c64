"""The population's areas, and each sampled unit's place among them."""

from dataclasses import replace
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.text import listing, quoted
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


def areas_from_means(
    source: Source, sample: Sample, area: list[str], size: str | None
) -> tuple[Areas, Ints]:
    """Return the areas of a table of means, and each sampled unit's position among them."""
    table = MeansTable.read(source, area)
    unit_area = sample.area_positions(area, table.labels, source.title)
    n = np.bincount(unit_area, minlength=len(table.labels))
    sizes = table.sizes(size)
    table.notice_total_row(sizes, n)
    labels = label_index(source.as_labels(table.labels), JOINT.join(area))
    means = table.design_means(sample, unit_area)
    return Areas(labels, n, sizes, sizes, means, table.groupings()), unit_area


def areas_from_census(
    source: Source,
    sample: Sample,
    columns: DesignColumns,
    design: SamplingDesign,
    census_columns: CensusColumns,
) -> tuple[Census, Areas, Ints]:
    """Return the checked census, its areas, and each sampled unit's position among them."""
    unit = census_columns.unit
    linker = None
    if unit is not None:
        linker = Linker(sample.frame[sample.source.find(unit)], sample.source.title, source, unit)
    cluster = ClusterColumn.of(source, sample, columns, design)
    census = scan_census(source, sample, columns.area, census_columns, linker, cluster)
    labels = source.as_labels(census.decoder.area.labels)
    unit_area = sample.area_positions(columns.area, labels, source.title)
    if linker:  # after the areas, since a missing area explains its missing keys
        links = linker.finish()
        _refuse_moved_units(links, unit_area, labels, unit, source.title)
        census = replace(census, links=links)
    if census_columns.count:
        refuse_units_without_a_cell(census, sample, unit_area)
    if cluster:
        name = JOINT.join(columns.cluster)
        check_census_clusters(design, census.clusters_found, census.links, name, source.title)
    areas = Areas(
        label_index(labels, JOINT.join(columns.area)),
        np.bincount(unit_area, minlength=len(labels)),
        census.sizes,
        census.masses,
        census.means,
        _area_groupings(census, columns.area),
        census.exposures,
    )
    return census, areas, unit_area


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
