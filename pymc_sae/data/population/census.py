"""A census that is streamed: how to decode its rows, and the one pass that checks it."""

import hashlib
from collections import defaultdict
from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae.data.checks.covariate_ranges import watches_of
from pymc_sae.data.population.clusters import ClusterColumn
from pymc_sae.data.population.linkage import Linker, Links
from pymc_sae.data.sample.reading import Sample
from pymc_sae.errors import DataError
from pymc_sae.formulas.covariates import CovariateReader, gaps_in
from pymc_sae.formulas.design import Design
from pymc_sae.tables.columns import NumberColumn, describe_gaps, require_positive
from pymc_sae.tables.compound import joined, label_parts
from pymc_sae.tables.labels import JOINT, label_text, refuse_lookalikes
from pymc_sae.tables.source import Source


class LabelColumn:
    """Labels from one or more census columns, numbered in order of first appearance."""

    def __init__(self, source: Source, *names: str) -> None:
        self.names, self.title = list(map(source.find, names)), source.title
        self.labels: list[Any] = []
        self.parts: list[tuple[Any, ...]] = []  # each label's value in each column
        self._code: dict[str, int] = {}

    def read(self, frame: pd.DataFrame) -> Ints:
        """Give each row's code, and learn any new labels."""
        codes, parts = label_parts(frame, self.names, self.title)
        known = np.empty(len(parts), dtype=int)
        for position, own in enumerate(parts):
            label = joined(own)
            known[position] = self._code.setdefault(label_text(label), len(self.labels))
            if known[position] == len(self.labels):
                self.labels.append(label)
                self.parts.append(own)
        return known[codes]


@dataclass(frozen=True)
class CensusDecoder:
    """Turns cells into numbers. Small enough to send to a worker with each task."""

    design: Design
    covariates: CovariateReader
    area: LabelColumn
    weight: NumberColumn | None
    cluster: ClusterColumn | None = None

    @property
    def names(self) -> list[str]:
        """The columns to read."""
        weight = [self.weight.name] if self.weight else []
        cluster = self.cluster.names if self.cluster else []
        return list(dict.fromkeys([*self.area.names, *self.covariates.names, *weight, *cluster]))

    @property
    def title(self) -> str:
        """How messages name the census."""
        return self.area.title

    def clusters(self, frame: pd.DataFrame) -> Ints | None:
        """Give the rows' clusters, if known. The survey's come first, in the survey's order."""
        return self.cluster.read(frame) if self.cluster else None

    def x(self, frame: pd.DataFrame) -> Floats:
        """Give the rows' design matrix."""
        return self.design.encode(self.covariates.read(frame), frame.index, self.area.title)

    def weights(self, frame: pd.DataFrame) -> Floats:
        """Give the rows' census weights."""
        if self.weight is None:
            return np.ones(len(frame))
        weights = self.weight.read(frame)
        require_positive(weights, frame.index, self.weight.name, self.weight.title, "row")
        return weights


@dataclass(frozen=True)
class Census:
    """A checked census, of which only sums are kept in memory."""

    source: Source
    decoder: CensusDecoder
    sizes: Floats
    masses: Floats  # the sum of census weights in each area
    means: Floats
    spread: Floats  # each design column's SD
    links: Links | None
    digest: str
    clusters_found: Bools  # which of the survey's it has, if it has the column
    ends: Floats  # each design column's least and greatest value
    findings: tuple[str, ...]  # on values that are new to the sample
    odd_columns: Bools  # the design columns that those enter

    @property
    def n_rows(self) -> int:
        """The number of units."""
        return int(self.sizes.sum())


def add_in_order(sums: Floats, codes: Ints, columns: Iterable[Floats], n_groups: int) -> Floats:
    """Add rows to their groups' sums one by one, so that chunking cannot change the rounding."""
    sums = np.pad(sums, ((0, 0), (0, n_groups - sums.shape[1])))
    for row, column in zip(sums, columns, strict=True):
        np.add.at(row, codes, column)
    return sums


class _RowDigest:
    """Hashes rows on another core, while the next ones are read."""

    def __init__(self) -> None:
        self._hash, self._thread = hashlib.sha256(), ThreadPoolExecutor(1)
        self._busy = self._thread.submit(self._hash.update, b"")

    def _update(self, columns: list[Any]) -> None:
        self._hash.update(np.ascontiguousarray(np.column_stack(columns), dtype="<f8").data)

    def add(self, columns: list[Any]) -> None:
        self._busy.result()
        self._busy = self._thread.submit(self._update, columns)

    def hexdigest(self) -> str:
        self._busy.result()
        self._thread.shutdown()
        return self._hash.hexdigest()


def scan_census(
    source: Source,
    sample: Sample,
    area: list[str],
    weights: str | None,
    linker: Linker | None,
    cluster: ClusterColumn | None,
) -> Census:
    """Check every row, sum the design columns by area, and show the rows to the linker."""
    design = sample.design
    decoder = CensusDecoder(
        design,
        CovariateReader(source, design.formula.columns, design.levels, sample.source),
        LabelColumn(source, *area),
        NumberColumn.of(source, weights) if weights else None,
        cluster,
    )
    found = np.zeros(len(cluster.sampled) if cluster else 0, dtype=bool)
    q = len(design.names)
    sums = np.zeros((q + 2, 0))
    gaps: dict[str, list[Any]] = defaultdict(list)
    digest = _RowDigest()
    origin, moments, n_rows = None, np.zeros((2, q)), 0
    watches = watches_of(sample.typed)
    ends = np.array([[np.inf], [-np.inf]]).repeat(q, axis=1)
    for frame in source.frames(
        list(dict.fromkeys(decoder.names + ([linker.name] if linker else [])))
    ):
        codes, weight = decoder.area.read(frame), decoder.weights(frame)
        typed = decoder.covariates.read(frame)
        for name, gap in gaps_in(typed).items():
            if gap.any():
                gaps[name].extend(frame.index[gap])
        if gaps:
            continue  # only to count them all
        x = design.encode(typed, frame.index, source.title)
        own = np.array(x.T, order="C")
        ends = np.array(
            [np.minimum(ends[0], own.min(axis=1)), np.maximum(ends[1], own.max(axis=1))]
        )
        own *= weight
        sums = add_in_order(sums, codes, [np.ones(len(x)), weight, *own], len(decoder.area.labels))
        for watch in watches:
            watch.add(typed[watch.name].to_numpy(), frame.index)
        origin = x[0].copy() if origin is None else origin
        x -= origin
        moments += np.einsum("ij->j", x), np.einsum("ij,ij->j", x, x)
        as_read = [codes, weight, typed_numbers(typed)]
        if (clusters := decoder.clusters(frame)) is not None:
            found[clusters[clusters < len(found)]] = True
            as_read.append(clusters)
        digest.add(as_read)
        if linker:
            linker.add(frame, n_rows, codes, weight, clusters)
        n_rows += len(frame)

    if gaps:
        raise DataError(
            f"In {source.title}, {describe_gaps(gaps)}. Census rows are never dropped, since that "
            "would change the population: impute the values, or leave the column out."
        )
    if not n_rows:
        raise DataError(f"There are no rows in {source.title}.")
    refuse_lookalikes(decoder.area.labels, JOINT.join(area), source.title)
    decoder.covariates.report()
    variance = np.maximum(moments[1] / n_rows - (moments[0] / n_rows) ** 2, 0)
    findings = {own.name: text for own in watches if (text := own.finding(source.title))}
    sources = design.sources()
    return Census(
        source,
        decoder,
        sizes=sums[0],
        masses=sums[1],
        means=(sums[2:] / sums[1]).T,
        spread=np.sqrt(variance),
        links=None,
        digest=digest.hexdigest(),
        clusters_found=found,
        ends=ends,
        findings=tuple(findings.values()),
        odd_columns=np.array(
            [any(own in findings for own in sources[name]) for name in design.names]
        ),
    )


def typed_numbers(typed: pd.DataFrame) -> Floats:
    """Give covariates as read, with codes for categories: unlike logs, exact on every machine."""
    numbers = np.empty(typed.shape, order="F")
    for position, (_, column) in enumerate(typed.items()):
        numbers[:, position] = column if column.dtype == float else column.cat.codes
    return numbers + 0.0  # -0.0 and 0.0 are one value
