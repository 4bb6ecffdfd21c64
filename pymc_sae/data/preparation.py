"""`prepare`: two tables in, one validated value out."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.present.text import choose, listing, notify, quoted
from pymc_sae.data.checks.covariate_comparison import notice_covariates, notice_top_code
from pymc_sae.data.checks.propriety import Information, check_rank
from pymc_sae.data.population.area_means import MeansTable
from pymc_sae.data.population.census import Census, scan_census, typed_numbers
from pymc_sae.data.population.clusters import ClusterColumn, check_census_clusters
from pymc_sae.data.population.linkage import Linker
from pymc_sae.data.prepared import SAEData
from pymc_sae.data.response.scale_choice import choose_scale
from pymc_sae.data.response.values import response_bounds, stray_codes
from pymc_sae.data.sample.design import DesignColumns, SamplingDesign, read_design
from pymc_sae.data.sample.reading import Sample, read_sample
from pymc_sae.data.survey import Areas, Survey, Units
from pymc_sae.errors import DataError
from pymc_sae.formulas.formula import parse_formula
from pymc_sae.tables.columns import NumberColumn
from pymc_sae.tables.compound import column_names
from pymc_sae.tables.labels import JOINT, label_index, label_text
from pymc_sae.tables.reading import open_table
from pymc_sae.tables.source import Source


def prepare(
    formula: str,
    sample: Any,
    *,
    area: str | Sequence[str],
    means: Any = None,
    census: Any = None,
    size: str | None = None,
    unit: str | None = None,
    weights: str | None = None,
    cluster: str | Sequence[str] | None = None,
    strata: str | Sequence[str] | None = None,
    census_weights: str | None = None,
    missing: str = "raise",
    check_propriety: bool | None = None,
) -> SAEData:
    """Check a survey and its population, and match them by label.

    A table is a pandas DataFrame, anything with the Arrow stream interface (such as a polars
    DataFrame), a file path or a `TableFile`. No table is modified.

    Parameters
    ----------
    formula : str
        Such as ``"log(income) ~ age + C(tenure)"``. The left side is ``y``, ``log(y)``,
        ``log(y + c)``, ``sqrt(y)``, ``boxcox(y, lam)``, or ``boxcox(y)`` to have the power and a
        shift chosen. A response of two words, such as yes and no, is read as 1 and 0.
    sample : table
        One row a sampled unit.
    area : str or list of str
        The column of area labels, in both tables. Several columns name an area together, as when
        district codes restart in each province; its label is then such as ``"North / 3"``.
    means : table, optional
        One row an area, with the population mean of each design column under that column's name.
    census : table, optional
        In place of ``means``: one row a population unit. A CSV or Parquet file is streamed.
    size : str, optional
        The column of ``means`` that counts each area's units, the sampled ones included.
    unit : str, optional
        A key in both ``sample`` and ``census``. With it, sampled units keep their observed
        response. Without it, every census unit is predicted.
    weights : str, optional
        The sample's survey weights: how many population units each stands for. They serve direct
        estimates, benchmarks and sample errors, and the likelihood of a ``weighted`` fit.
    cluster : str or list of str, optional
        The sample's column of first-stage sampling units, such as villages. It gives the model a
        cluster effect, and enters direct standard errors. Its codes may restart in each area or
        stratum. A list of columns names a cluster in full. The census may have the column too.
    strata : str or list of str, optional
        The sample's column of strata, for direct standard errors.
    census_weights : str, optional
        A census column, such as household size, that weights every target.
    missing : {"raise", "drop"}
        What to do with sample rows that lack a value. Census rows are never dropped.
    check_propriety : bool, optional
        Pass True to refuse, already here, data whose posterior is improper under the named models'
        default priors. Fitting always checks, against the model and the priors that it gets.

    Returns
    -------
    SAEData
        The value that `fit`, `direct` and the model factories take.

    Raises
    ------
    DataError
        If the input cannot be used. The message names the cause and the way out.

    Examples
    --------
    >>> import pymc_sae as sae
    >>> corn = sae.datasets.corn()
    >>> sae.prepare("corn_hectares ~ corn_pixels", corn.sample,
    ...             area="county", means=corn.means, size="N")
    SAEData: corn_hectares ~ corn_pixels
    37 sampled units in 12 of 12 areas (county), with area means
    """
    _check_population_arguments(means, census, size, unit, census_weights)
    missing = choose("missing", missing, ("raise", "drop"))
    parsed = parse_formula(formula)
    source = open_table(sample, "sample")
    population = open_table(means, "means") if census is None else open_table(census, "census")
    columns = DesignColumns(
        column_names("area", area),
        [] if cluster is None else column_names("cluster", cluster),
        [] if strata is None else column_names("strata", strata),
        cluster_in_full=not isinstance(cluster, str),
    )
    for name in columns.area:
        population.find(name)
    others = [unit] if unit else []
    if census_weights and not unit and source.has(population.find(census_weights)):
        others.append(census_weights)
    rows = read_sample(source, parsed, columns.area, columns.names, others, weights, missing)
    rows = rows.aligned(population, [*columns.names, *others])
    check_rank(rows.design.names, rows.x)

    design = read_design(rows, columns)

    scanned, mass = None, None
    if census is None:
        areas, position = _areas_from_means(population, rows, columns.area, size)
    else:
        scanned, areas, position = _areas_from_census(
            population, rows, columns, design, unit, census_weights
        )
        mass = _unit_masses(rows, scanned, census_weights)
    _check_sizes(areas, population.title, has_weights=census_weights is not None)

    response = parsed.response
    if response.chosen:
        by_label = np.argsort(areas.by_label)[position]
        scale = choose_scale(response.column, rows.raw, rows.x, by_label, least=rows.raw.min())
        response = replace(scale.response, chosen=True)
    y = response.forward(rows.raw)
    information = Information.of(rows.x, y, position)
    if check_propriety and (problem := information.problem(["sigma2_e"])):
        raise DataError(f"{problem} For either, leave check_propriety out.")
    units = Units(
        rows.index,
        position,
        rows.raw,
        y,
        rows.x,
        rows.weight,
        mass,
        design.cluster,
        stratum=design.stratum,
        psu=design.psu,
        drawn=design.drawn,
        file_row=rows.frame.index.to_numpy(np.int64) if source.is_file else None,
        key=_keys(rows, unit) if unit else None,
    )
    survey = Survey(
        formula,
        rows.design.names,
        response,
        areas,
        information,
        _digest(rows, units, areas, scanned, design.clusters),
        units,
        scanned,
        has_census=scanned is not None,
        sample_source=(rows.source, rows.kept),
        clusters=design.clusters,
        design=columns.record(),
        bounds=response_bounds(rows.raw),
        yes=rows.yes,
    )
    if problem := stray_codes(survey):
        notify(f"{problem} As it stands, it counts as a number in every estimate.")
    notice_covariates(survey)
    notice_top_code(survey)
    return SAEData(survey)


def _check_population_arguments(
    means: Any, census: Any, size: str | None, unit: str | None, census_weights: str | None
) -> None:
    if (means is None) == (census is None):
        raise DataError(
            "Give the population as either means= (one row an area) or census= (one row a unit)"
            + ("." if means is None else ", not both.")
        )
    if census is not None and size is not None:
        raise DataError("size= goes with means=. The rows of a census give the sizes.")
    if census is None and (unit is not None or census_weights is not None):
        raise DataError("unit= and census_weights= go with census=, not with means=.")


def _areas_from_means(
    source: Source, rows: Sample, area: list[str], size: str | None
) -> tuple[Areas, Ints]:
    table = MeansTable.read(source, area)
    position = rows.area_positions(area, table.labels, source.title)
    n, sizes = np.bincount(position, minlength=len(table.labels)), table.sizes(size)
    table.notice_total_row(sizes, n)
    labels = label_index(source.as_labels(table.labels), JOINT.join(area))
    means = table.design_means(rows, position)
    return Areas(labels, n, sizes, sizes, means, table.groupings()), position


def _areas_from_census(
    source: Source,
    rows: Sample,
    columns: DesignColumns,
    design: SamplingDesign,
    unit: str | None,
    weights: str | None,
) -> tuple[Census, Areas, Ints]:
    area, linker = columns.area, None
    if unit is not None:
        linker = Linker(rows.frame[rows.source.find(unit)], rows.source.title, source, unit)
    cluster = ClusterColumn.of(source, rows, columns, design)
    census = scan_census(source, rows, area, weights, linker, cluster)
    labels = source.as_labels(census.decoder.area.labels)
    position = rows.area_positions(area, labels, source.title)
    if linker:  # after the areas, since a missing area explains its missing keys
        census = replace(census, links=linker.finish())
    if (links := census.links) and (moved := np.flatnonzero(links.area != position)).size:
        cases = (
            f"{quoted(links.keys[k])} ({quoted(labels[position[k]])} against "
            f"{quoted(labels[links.area[k]])})"
            for k in moved
        )
        raise DataError(
            f"Units are in different areas in the sample and {source.title}: their {quoted(unit)} "
            f"is {listing(cases, quote=False)}. Correct the area or the key."
        )
    if cluster:
        name = JOINT.join(columns.cluster)
        check_census_clusters(design, census.clusters_found, census.links, name, source.title)
    n, index = np.bincount(position, minlength=len(labels)), label_index(labels, JOINT.join(area))
    parts = map(source.as_plain_labels, zip(*census.decoder.area.parts, strict=True))
    groupings = dict(zip(area, parts, strict=True)) if len(area) > 1 else {}
    return census, Areas(index, n, census.sizes, census.masses, census.means, groupings), position


def _keys(rows: Sample, unit: str) -> pd.Index:
    """Give the keys as they were typed. Stata and SPSS store whole numbers as floats."""
    keys = label_index(rows.frame[rows.source.find(unit)].tolist(), unit)
    are_whole = keys.dtype.kind == "f" and (keys % 1 == 0).all() and np.abs(keys).max() < 2**53
    return keys.astype(np.int64) if are_whole else keys


def _unit_masses(rows: Sample, census: Census, census_weights: str | None) -> Floats | None:
    if census_weights is None:
        return None
    if census.links:
        return census.links.weight
    if rows.source.has(census_weights):
        return NumberColumn.of(rows.source, census_weights).read(rows.frame)
    return np.full(len(rows.raw), np.nan)


def _check_sizes(areas: Areas, title: str, has_weights: bool) -> None:
    if (over := np.flatnonzero(areas.n > areas.size)).size:
        cases = (f"{quoted(areas.labels[k])} ({areas.n[k]} of {areas.size[k]:g})" for k in over)
        advice = "A population size counts the sampled units too."
        if has_weights:
            advice += (
                " A census row is one unit, whatever its weight. If the rows are cells of a table, "
                "repeat each as many times as it has units."
            )
        raise DataError(
            f"Areas have more sampled units than {title} gives them in all: "
            f"{listing(cases, quote=False)}. {advice}"
        )


def _digest(
    rows: Sample, units: Units, areas: Areas, census: Census | None, clusters: pd.Index | None
) -> str:
    """Identify the data by what was read, which unlike anything computed is exact everywhere.

    Saved fits hold this digest, so its recipe is part of the file format.
    """
    response = rows.design.formula.response
    numbers: list[Any] = [[response.shift, response.power], units.raw, units.area, areas.size]
    numbers += [typed_numbers(rows.typed), [] if units.weight is None else units.weight]
    if census is None:
        numbers.append(areas.means.astype(np.float32))  # some are computed
    elif census.links:
        numbers.append(census.links.position)
    texts = [
        "boxcox" if response.chosen else response.kind,
        *rows.design.names,
        *map(label_text, areas.labels),
    ]
    for name in ("stratum", "psu", "cluster"):  # data with no design keep their digest
        if (codes := getattr(units, name)) is not None:
            texts.append(name)
            numbers.append(codes)
    texts.extend([] if clusters is None else clusters)
    digest = hashlib.sha256("\0".join([*texts, census.digest if census else ""]).encode())
    for values in numbers:
        digest.update((np.nan_to_num(np.asarray(values, dtype="<f8")) + 0.0).tobytes())
    return digest.hexdigest()
