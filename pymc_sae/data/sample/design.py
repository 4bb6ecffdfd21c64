"""The survey's strata and clusters, from their codes in the sample."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Ints
from pymc_sae._runtime.present.text import listing, notify, quoted
from pymc_sae.data.sample.dropped_clusters import first_stage_sizes
from pymc_sae.data.sample.reading import Sample
from pymc_sae.data.sample.restarting_codes import notice_other_reading
from pymc_sae.errors import DataError
from pymc_sae.tables.compound import combinations, first_rows, joined, joined_labels, label_parts
from pymc_sae.tables.labels import JOINT, label_text, loose_label, refuse_lookalikes

_RESTARTING = 0.25  # codes are taken to restart when this share of the clusters repeat one


@dataclass(frozen=True)
class DesignColumns:
    """The columns that `prepare` was told name the areas, the clusters and the strata."""

    area: list[str]
    cluster: list[str]
    strata: list[str]
    cluster_in_full: bool = False  # a list of columns, so nothing about restarts is inferred

    @property
    def names(self) -> list[str]:
        """All of them."""
        return [*self.area, *self.cluster, *self.strata]

    def record(self) -> dict[str, list[str] | None]:
        """Give what a saved fit keeps."""
        return {"area": self.area, "cluster": self.cluster or None, "strata": self.strata or None}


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


def _sorted_codes(rows: Sample, names: list[str]) -> tuple[Ints, list[str]]:
    codes, labels = joined_labels(rows.frame, list(map(rows.source.find, names)), rows.source.title)
    return _renumbered(codes, list(map(label_text, labels)))


def _sample_areas(rows: Sample, names: list[str]) -> tuple[Ints, list[list[str]]]:
    """Number the areas, with the spellings that will match one population label taken as one."""
    codes, parts = label_parts(rows.frame, list(map(rows.source.find, names)), rows.source.title)
    texts = [list(map(label_text, own)) for own in parts]
    spellings: dict[str, list[int]] = {}
    for code, own in enumerate(texts):
        spellings.setdefault(loose_label(joined(own)), []).append(code)
    area = np.empty(len(texts), dtype=np.int64)
    for position, alike in enumerate(spellings.values()):
        area[alike] = position
    return area[codes], [min(texts[code] for code in alike) for alike in spellings.values()]


def _renumbered(codes: Ints, texts: list[str]) -> tuple[Ints, list[str]]:
    order = sorted(range(len(texts)), key=texts.__getitem__)
    return np.argsort(order)[codes], [texts[k] for k in order]


def _spans(group: Ints, other: Ints) -> Bools:
    """Tell for each group whether its rows have more than one value of ``other``."""
    return np.bincount(group[first_rows(combinations(group, other))]) > 1


def _codes_restart(code: Ints, cell: Ints) -> bool:
    uses = np.bincount(code[first_rows(cell)])
    return bool(uses.sum() - len(uses) > 1 and uses[uses > 1].sum() >= _RESTARTING * uses.sum())


def _notice_shared_codes(
    columns: DesignColumns, codes: list[str], code: Ints, psu: Ints, area: Ints, stratum: Ints
) -> None:
    name = quoted(JOINT.join(columns.cluster))
    if (split := _spans(code, stratum)).any():
        notify(
            f"Some clusters of {name} are in more than one stratum: "
            f"{listing(codes[k] for k in np.flatnonzero(split))}. Each stratum's part is taken as "
            "a cluster of its own. Correct the codes, or if they restart in each stratum say so "
            f"with cluster={list(dict.fromkeys(columns.strata + columns.cluster))}."
        )
    if (split := _spans(psu, area)).any():
        notify(
            f"Some clusters of {name} are in more than one area: "
            f"{listing(codes[k] for k in np.unique(code[split[psu]]))}. Each is taken as one "
            "cluster in direct standard errors, and gets a separate effect in each area. If that "
            "is not the design, correct the codes, or if they restart in each area say so with "
            f"cluster={list(dict.fromkeys(columns.area + columns.cluster))}."
        )


def _with_clusters(
    rows: Sample,
    columns: DesignColumns,
    area: Ints,
    areas: list[list[str]],
    strata: tuple[Ints, list[str]],
) -> SamplingDesign:
    (code, codes), (stratum, stratum_labels) = _sorted_codes(rows, columns.cluster), strata
    cell = combinations(area, stratum, code)
    restart = not columns.cluster_in_full and _codes_restart(code, cell)
    psu = cell if restart else combinations(stratum, code)
    if not psu.any():
        raise DataError(
            f"Column {quoted(JOINT.join(columns.cluster))} of {rows.source.title} puts every unit "
            "in one cluster. Name the column of first-stage sampling units, or leave out cluster=."
        )

    twice_in_an_area = bool(_spans(combinations(area, code), stratum).any())
    first = first_rows(cell)
    texts = [codes[k] for k in code[first]]
    if len(codes) < len(first):
        texts = [
            joined([*areas[area[row]], *[stratum_labels[stratum[row]]] * twice_in_an_area, text])
            for row, text in zip(first, texts, strict=True)
        ]
    refuse_lookalikes(texts, JOINT.join(columns.cluster), rows.source.title)
    if restart:
        notice_other_reading(rows, columns, stratum, cell, combinations(stratum, code))
    else:
        _notice_shared_codes(columns, codes, code, psu, area, stratum)
    cluster, texts = _renumbered(cell, texts)

    lowest = np.full(psu.max() + 1, len(texts))
    np.minimum.at(lowest, psu, cluster)
    restart_in_strata = restart and not _spans(combinations(stratum, code), area).any()
    naming_columns = columns.area + columns.cluster if restart else columns.cluster
    return SamplingDesign(
        stratum if columns.strata else None,
        lowest[psu],
        cluster,
        pd.Index(texts, name="cluster"),
        strata_share_codes=bool(_spans(code, stratum).any()),
        needs_stratum=twice_in_an_area or bool(restart_in_strata and _spans(area, stratum).any()),
        drawn=first_stage_sizes(rows, columns.strata, naming_columns, stratum, psu),
    )


def _notice_lone_clusters(design: SamplingDesign, stratum: Ints, labels: list[str]) -> None:
    noun, psu = ("unit", np.arange(len(stratum))) if design.psu is None else ("cluster", design.psu)
    is_lone = ~_spans(stratum, psu)
    if design.drawn is not None:
        is_lone[stratum[design.drawn > 1]] = False
    if (lone := np.flatnonzero(is_lone)).size:
        notify(
            f"Some strata have one sampled {noun}: {listing(labels[k] for k in lone)}. Direct "
            f"standard errors measure such a {noun} against the overall mean, which errs on the "
            "large side. To avoid that, merge each with a similar stratum."
        )


def read_design(rows: Sample, columns: DesignColumns) -> SamplingDesign:
    """Find the strata and the clusters, and say how anything doubtful is treated."""
    each_row = np.arange(len(rows.raw))
    stratum: Ints = np.zeros_like(each_row)
    if not columns.cluster and not columns.strata:
        return SamplingDesign(drawn=first_stage_sizes(rows, [], [], stratum, each_row))
    area, areas = _sample_areas(rows, columns.area)
    labels = [""]
    if columns.strata:
        stratum, labels = _sorted_codes(rows, columns.strata)
        refuse_lookalikes(labels, JOINT.join(columns.strata), rows.source.title)
    if columns.cluster:
        design = _with_clusters(rows, columns, area, areas, (stratum, labels))
    else:
        drawn = first_stage_sizes(rows, columns.strata, [], stratum, each_row)
        design = SamplingDesign(stratum, drawn=drawn)
    if columns.strata:
        _notice_lone_clusters(design, stratum, labels)
        if rows.weight is None and _spans(area, stratum).any():
            notify(
                "There are strata but no survey weights, so direct estimates count the units of an "
                "area equally. If the strata were sampled at different rates, give weights=."
            )
    return design
