"""The survey's strata and clusters, from their codes in the sample."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Ints
from pymc_sae._runtime.present.notices import notify, without_notices
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.constants.data_checks import RESTARTING_CODES_SHARE
from pymc_sae.data.sample.dropped_clusters import first_stage_sizes
from pymc_sae.data.sample.reading import Sample
from pymc_sae.data.sample.replicate_columns import ReplicateColumns
from pymc_sae.data.sample.restarting_codes import notice_other_reading
from pymc_sae.errors import DataError
from pymc_sae.tables.compound import combinations, first_rows, joined, joined_labels, label_parts
from pymc_sae.tables.labels import JOINT, label_text, loose_label, loose_name, refuse_lookalikes


@dataclass(frozen=True)
class DesignColumns:
    """The columns that `prepare` was told hold the areas and the design."""

    area: list[str]
    cluster: list[str]
    strata: list[str]
    cluster_in_full: bool = False  # a list of columns, so nothing about restarts is inferred
    replicates: ReplicateColumns | None = None
    period: str | None = None

    @property
    def area_in_period(self) -> list[str]:
        """Those that name one of the survey's areas."""
        return self.area if self.period is None else [*self.area, self.period]

    @property
    def names(self) -> list[str]:
        """All that hold labels."""
        return [*self.area_in_period, *self.cluster, *self.strata]

    def record(self) -> dict[str, Any]:
        """Return what a saved fit keeps."""
        names = {"area": self.area, "cluster": self.cluster or None, "strata": self.strata or None}
        if self.replicates is None:
            return names
        return {**names, "replicates": self.replicates.record()}


@dataclass(frozen=True)
class SamplingDesign:
    """Each sampled unit's place in the design. No numbering depends on the order of the rows."""

    stratum: Ints | None = None
    psu: Ints | None = None  # the first-stage unit, which may reach into several areas
    cluster: Ints | None = None  # the part of a first-stage unit that lies in one area
    clusters: pd.Index | None = None
    strata_share_codes: bool = False  # so the stratum helps to tell clusters apart
    needs_stratum: bool = False  # and the area and the code are not enough
    drawn: Ints | None = None  # the stratum's first-stage units, if some lost all their rows


class _Numbered(NamedTuple):
    """A column of labels: each row's number, and the label that each number stands for."""

    number: Ints
    labels: list[str]


def _in_label_order(number: Ints, labels: list[str]) -> _Numbered:
    """Renumber so that the labels are sorted, and the order of the rows does not matter."""
    order = sorted(range(len(labels)), key=labels.__getitem__)
    return _Numbered(np.argsort(order)[number], [labels[k] for k in order])


def _read_numbered(sample: Sample, names: list[str]) -> _Numbered:
    """Number the labels that some columns give together."""
    columns = list(map(sample.source.find, names))
    number, labels = joined_labels(sample.frame, columns, sample.source.title)
    return _in_label_order(number, list(map(label_text, labels)))


def _sample_areas(sample: Sample, names: list[str]) -> tuple[Ints, list[list[str]]]:
    """Return each row's area, and each area's label in each column.

    Spellings that will match one population label are taken as one area.
    """
    columns = list(map(sample.source.find, names))
    row_spelling, parts_by_spelling = label_parts(sample.frame, columns, sample.source.title)
    texts = [list(map(label_text, parts)) for parts in parts_by_spelling]
    spellings_by_area: dict[str, list[int]] = {}
    for spelling, parts in enumerate(texts):
        spellings_by_area.setdefault(loose_label(joined(parts)), []).append(spelling)
    area_of_spelling = np.empty(len(texts), dtype=np.int64)
    area_parts = []
    for area, spellings in enumerate(spellings_by_area.values()):
        area_of_spelling[spellings] = area
        area_parts.append(min(texts[spelling] for spelling in spellings))
    return area_of_spelling[row_spelling], area_parts


def _spans(group: Ints, other: Ints) -> Bools:
    """Tell for each group whether its rows have more than one value of ``other``."""
    return np.bincount(group[first_rows(combinations(group, other))]) > 1


def _codes_restart(code: Ints, cell: Ints) -> bool:
    """Tell whether so many (area, stratum, code) cells share a code that the codes must restart."""
    cells_per_code = np.bincount(code[first_rows(cell)])
    n_cells = cells_per_code.sum()
    n_repeats = n_cells - len(cells_per_code)
    n_sharing = cells_per_code[cells_per_code > 1].sum()
    return bool(n_repeats > 1 and n_sharing >= RESTARTING_CODES_SHARE * n_cells)


def _notice_shared_codes(
    columns: DesignColumns, codes: _Numbered, psu: Ints, area: Ints, stratum: Ints
) -> None:
    """Warn of clusters that are in several strata or several areas."""
    name = quoted(JOINT.join(columns.cluster))
    across_strata = np.flatnonzero(_spans(codes.number, stratum))
    if across_strata.size:
        notify(
            f"Some clusters of {name} are in more than one stratum: "
            f"{listing(codes.labels[k] for k in across_strata)}. Each stratum's part is taken as "
            "a cluster of its own. Correct the codes, or if they restart in each stratum say so "
            f"with cluster={list(dict.fromkeys(columns.strata + columns.cluster))}."
        )
    across_areas = np.unique(codes.number[_spans(psu, area)[psu]])
    if across_areas.size:
        notify(
            f"Some clusters of {name} are in more than one area: "
            f"{listing(codes.labels[k] for k in across_areas)}. Each is taken as one "
            "cluster in direct standard errors, and gets a separate effect in each area. If that "
            "is not the design, correct the codes, or if they restart in each area say so with "
            f"cluster={list(dict.fromkeys(columns.area + columns.cluster))}."
        )


def _cell_labels(
    cell: Ints, codes: _Numbered, area: Ints, area_parts: list[list[str]], strata: _Numbered | None
) -> list[str]:
    """Name each cell by its code if those differ, and else by its area, any stratum, and code."""
    rows = first_rows(cell)
    if len(codes.labels) == len(rows):
        return [codes.labels[code] for code in codes.number[rows]]
    labels = []
    for row in rows:
        parts = list(area_parts[area[row]])
        if strata is not None:
            parts.append(strata.labels[strata.number[row]])
        parts.append(codes.labels[codes.number[row]])
        labels.append(joined(parts))
    return labels


def _numbered_by_first_cluster(psu: Ints, clusters: _Numbered) -> Ints:
    """Give each first-stage unit its lowest cluster's number, which no order of rows changes."""
    lowest_cluster = np.full(psu.max() + 1, len(clusters.labels))
    np.minimum.at(lowest_cluster, psu, clusters.number)
    return lowest_cluster[psu]


def _clustered_design(
    sample: Sample,
    columns: DesignColumns,
    area: Ints,
    area_parts: list[list[str]],
    strata: _Numbered,
) -> SamplingDesign:
    """Find the clusters and the first-stage units from the cluster codes."""
    cluster_name = JOINT.join(columns.cluster)
    codes = _read_numbered(sample, columns.cluster)
    code = codes.number
    stratum = strata.number
    cell = combinations(area, stratum, code)  # each cell becomes a cluster
    code_in_stratum = combinations(stratum, code)
    codes_restart = not columns.cluster_in_full and _codes_restart(code, cell)
    psu = cell if codes_restart else code_in_stratum
    if psu.max() == 0:
        raise DataError(
            f"Column {quoted(cluster_name)} of {sample.source.title} puts every unit "
            "in one cluster. Name the column of first-stage sampling units, or leave out cluster=."
        )

    repeats_in_an_area = bool(_spans(combinations(area, code), stratum).any())
    labels = _cell_labels(cell, codes, area, area_parts, strata if repeats_in_an_area else None)
    refuse_lookalikes(labels, cluster_name, sample.source.title)
    clusters = _in_label_order(cell, labels)
    if codes_restart:
        if sample.replicates is None:  # or else no standard error depends on the reading
            notice_other_reading(sample, columns, stratum, cell, code_in_stratum)
        psu_columns = columns.area + columns.cluster
    else:
        _notice_shared_codes(columns, codes, psu, area, stratum)
        psu_columns = columns.cluster

    restart_in_strata = codes_restart and not _spans(code_in_stratum, area).any()
    an_area_has_several_strata = bool(_spans(area, stratum).any())
    return SamplingDesign(
        stratum=stratum if columns.strata else None,
        psu=_numbered_by_first_cluster(psu, clusters),
        cluster=clusters.number,
        clusters=pd.Index(clusters.labels, name="cluster"),
        strata_share_codes=bool(_spans(code, stratum).any()),
        needs_stratum=repeats_in_an_area or (restart_in_strata and an_area_has_several_strata),
        drawn=first_stage_sizes(sample, columns.strata, psu_columns, stratum, psu),
    )


def _notice_lone_clusters(design: SamplingDesign, strata: _Numbered) -> None:
    """Warn of strata in which only one first-stage unit was drawn."""
    if design.psu is None:
        noun = "unit"
        is_lone = np.bincount(strata.number) == 1
    else:
        noun = "cluster"
        is_lone = ~_spans(strata.number, design.psu)
    if design.drawn is not None:
        is_lone[strata.number[design.drawn > 1]] = False
    lone_strata = [strata.labels[k] for k in np.flatnonzero(is_lone)]
    if lone_strata:
        notify(
            f"Some strata have one sampled {noun}: {listing(lone_strata)}. Direct "
            f"standard errors measure such a {noun} against the overall mean, which errs on the "
            "large side. To avoid that, merge each with a similar stratum."
        )


def _design_over_periods(sample: Sample, columns: DesignColumns, period: str) -> SamplingDesign:
    """Make each period a survey of its own, but let a cluster that returns keep its effect."""

    def in_each_period(names: list[str]) -> list[str]:
        return [period, *(name for name in names if loose_name(name) != loose_name(period))]

    by_period = DesignColumns(
        area=columns.area_in_period,
        cluster=in_each_period(columns.cluster) if columns.cluster else [],
        strata=in_each_period(columns.strata),
        cluster_in_full=columns.cluster_in_full,
    )
    first_stage = read_design(sample, by_period)
    with without_notices():
        design = read_design(sample, replace(columns, period=None))
    return replace(
        design, stratum=first_stage.stratum, psu=first_stage.psu, drawn=first_stage.drawn
    )


def read_design(sample: Sample, columns: DesignColumns) -> SamplingDesign:
    """Find the strata and the clusters, and say how anything ambiguous is treated."""
    if columns.period is not None and (columns.cluster or columns.strata):
        return _design_over_periods(sample, columns, columns.period)
    each_row = np.arange(len(sample.raw))
    strata = _Numbered(np.zeros_like(each_row), [""])  # one stratum, unless some are named
    if not columns.cluster and not columns.strata:
        return SamplingDesign(drawn=first_stage_sizes(sample, [], [], strata.number, each_row))
    area, area_parts = _sample_areas(sample, columns.area)
    if columns.strata:
        strata = _read_numbered(sample, columns.strata)
        refuse_lookalikes(strata.labels, JOINT.join(columns.strata), sample.source.title)
    if columns.cluster:
        design = _clustered_design(sample, columns, area, area_parts, strata)
    else:
        drawn = first_stage_sizes(sample, columns.strata, [], strata.number, each_row)
        design = SamplingDesign(strata.number, drawn=drawn)
    if columns.strata and sample.replicates is None:
        _notice_lone_clusters(design, strata)
        if sample.weight is None and _spans(area, strata.number).any():
            notify(
                "There are strata but no survey weights, so direct estimates count the units of an "
                "area equally. If the strata were sampled at different rates, give weights=."
            )
    return design
