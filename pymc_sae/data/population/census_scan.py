"""The one pass that checks a census and sums it by area."""

import hashlib
from collections import defaultdict
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae.data.checks.covariate_ranges import RangeWatch, watches_of
from pymc_sae.data.population.census import (
    Census,
    CensusColumns,
    CensusDecoder,
    LabelColumn,
    add_in_order,
    typed_numbers,
)
from pymc_sae.data.population.clusters import ClusterColumn
from pymc_sae.data.population.linkage import Linker
from pymc_sae.data.sample.reading import Sample
from pymc_sae.errors import DataError
from pymc_sae.formulas.covariates import CovariateReader, gaps_in
from pymc_sae.formulas.design import Design
from pymc_sae.tables.columns import NumberColumn, describe_gaps
from pymc_sae.tables.labels import JOINT, refuse_lookalikes
from pymc_sae.tables.source import Source


class _RowDigest:
    """Hashes rows on another core, while the next ones are read."""

    def __init__(self) -> None:
        self._hash = hashlib.sha256()
        self._thread = ThreadPoolExecutor(1)
        self._pending = self._thread.submit(self._hash.update, b"")

    def _update(self, columns: list[Any]) -> None:
        self._hash.update(np.ascontiguousarray(np.column_stack(columns), dtype="<f8").data)

    def add(self, columns: list[Any]) -> None:
        self._pending.result()
        self._pending = self._thread.submit(self._update, columns)

    def hexdigest(self) -> str:
        self._pending.result()
        self._thread.shutdown()
        return self._hash.hexdigest()


class _DesignSummary:
    """The design columns' sums by area, and their ranges and SDs, gathered chunk by chunk."""

    def __init__(self, q: int) -> None:
        self.n_rows = 0
        self.minima = np.full(q, np.inf)
        self.maxima = np.full(q, -np.inf)
        # Each area has a column: its number of units, its weight, and the q weighted sums.
        self._area_sums = np.zeros((q + 2, 0))
        # Moments are taken about the first row, so that a large offset does not cancel the SD.
        self._origin: Floats | None = None
        self._sums = np.zeros(q)
        self._sums_of_squares = np.zeros(q)

    def add(self, x: Floats, area: Ints, count: Floats, mass: Floats, n_areas: int) -> None:
        """Take in rows of ``count`` units each. ``x`` is overwritten, which saves a copy."""
        self.n_rows += len(x)
        columns = np.array(x.T, order="C")
        self.minima = np.minimum(self.minima, columns.min(axis=1))
        self.maxima = np.maximum(self.maxima, columns.max(axis=1))
        columns *= mass
        addends = [count, mass, *columns]
        self._area_sums = add_in_order(self._area_sums, area, addends, n_areas)
        if self._origin is None:
            self._origin = x[0].copy()
        x -= self._origin
        self._sums += np.einsum("i,ij->j", count, x)
        self._sums_of_squares += np.einsum("i,ij,ij->j", count, x, x)

    @property
    def area_sizes(self) -> Floats:
        return self._area_sums[0]

    @property
    def area_masses(self) -> Floats:
        return self._area_sums[1]

    @property
    def area_means(self) -> Floats:
        return (self._area_sums[2:] / self.area_masses).T

    @property
    def sds(self) -> Floats:
        n_units = self.area_sizes.sum()
        variances = self._sums_of_squares / n_units - (self._sums / n_units) ** 2
        return np.sqrt(np.maximum(variances, 0))


def _refuse_incomplete(title: str, gaps: dict[str, list[Any]], n_rows: int) -> None:
    if gaps:
        raise DataError(
            f"In {title}, {describe_gaps(gaps)}. Census rows are never dropped, since that "
            "would change the population: impute the values, or leave the column out."
        )
    if not n_rows:
        raise DataError(f"There are no rows in {title}, or none that holds a unit.")


def _range_findings(
    watches: list[RangeWatch], design: Design, title: str
) -> tuple[tuple[str, ...], Bools]:
    """Return the warnings of odd values, and which design columns those values enter."""
    findings = {}
    for watch in watches:
        finding = watch.finding(title)
        if finding:
            findings[watch.name] = finding
    sources = design.sources()
    is_odd = [any(covariate in findings for covariate in sources[name]) for name in design.names]
    return tuple(findings.values()), np.array(is_odd)


def scan_census(
    source: Source,
    sample: Sample,
    area: list[str],
    columns: CensusColumns,
    linker: Linker | None,
    cluster: ClusterColumn | None,
) -> Census:
    """Check every row, sum the design columns by area, and show the rows to the linker."""
    design = sample.design
    decoder = CensusDecoder(
        design,
        CovariateReader(source, design.formula.columns, design.levels, sample.source),
        LabelColumn(source, *area),
        NumberColumn.of(source, columns.weight) if columns.weight else None,
        cluster,
        NumberColumn.of(source, columns.count) if columns.count else None,
        NumberColumn.of(source, columns.exposure) if columns.exposure else None,
    )
    names = list(dict.fromkeys([*decoder.names, *(linker.names if linker else [])]))
    n_sampled_clusters = len(cluster.sampled) if cluster else 0
    clusters_found = np.zeros(n_sampled_clusters, dtype=bool)
    summary = _DesignSummary(len(design.names))
    area_exposures = np.zeros((1, 0))
    gaps: dict[str, list[Any]] = defaultdict(list)
    digest = _RowDigest()
    watches = watches_of(sample.typed)

    for frame in decoder.populated_frames(source, names):
        area_codes = decoder.area.read(frame)
        weight = decoder.weights(frame)
        typed = decoder.covariates.read(frame)
        for name, is_missing in gaps_in(typed).items():
            if is_missing.any():
                gaps[name].extend(frame.index[is_missing])
        if gaps:
            continue  # the census will be refused, but the message counts every gap
        first_position = summary.n_rows
        x = design.encode(typed, frame.index, source.title)
        n_areas = len(decoder.area.labels)
        count = decoder.counts(frame)
        mass = count * weight
        summary.add(x, area_codes, count, mass, n_areas)
        for watch in watches:
            watch.add(typed[watch.name].to_numpy(), frame.index)
        as_read = [area_codes, weight, typed_numbers(typed)]
        clusters = decoder.clusters(frame)
        if clusters is not None:
            clusters_found[clusters[clusters < n_sampled_clusters]] = True
            as_read.append(clusters)
        if decoder.count:
            as_read.append(count)
        exposure = decoder.exposures(frame)
        if exposure is not None:
            area_exposures = add_in_order(area_exposures, area_codes, [mass * exposure], n_areas)
            as_read.append(exposure)
        digest.add(as_read)
        if linker:
            linker.add(frame, first_position, area_codes, weight, clusters)

    _refuse_incomplete(source.title, gaps, summary.n_rows)
    refuse_lookalikes(decoder.area.labels, JOINT.join(area), source.title)
    decoder.covariates.report()
    findings, odd_columns = _range_findings(watches, design, source.title)
    return Census(
        source,
        decoder,
        n_rows=summary.n_rows,
        sizes=summary.area_sizes,
        masses=summary.area_masses,
        exposures=area_exposures[0] if decoder.exposure else None,
        means=summary.area_means,
        sds=summary.sds,
        links=None,
        digest=digest.hexdigest(),
        clusters_found=clusters_found,
        minima=summary.minima,
        maxima=summary.maxima,
        findings=findings,
        odd_columns=odd_columns,
    )
