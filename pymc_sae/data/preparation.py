"""`prepare`: two tables in, one validated value out."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arguments import choose
from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.data.checks.covariate_comparison import notice_covariates
from pymc_sae.data.checks.propriety import Information, check_rank
from pymc_sae.data.checks.top_coding import notice_top_code
from pymc_sae.data.digest import data_digest
from pymc_sae.data.observations import UnitSample
from pymc_sae.data.origin import Origin, table_inputs
from pymc_sae.data.periods.jumps import with_jumps_noticed
from pymc_sae.data.periods.reading import check_period_argument, with_periods
from pymc_sae.data.periods.returning import notice_returning
from pymc_sae.data.population.cells import notice_weights_like_counts
from pymc_sae.data.population.census import Census, CensusColumns
from pymc_sae.data.population.matching import areas_from_census, areas_from_means
from pymc_sae.data.prepared import SAEData
from pymc_sae.data.response.counts import check_counts, check_exposures
from pymc_sae.data.response.scale_choice import chosen_response
from pymc_sae.data.response.values import check_categories, response_bounds, stray_codes
from pymc_sae.data.sample.design import DesignColumns, read_design
from pymc_sae.data.sample.reading import Sample, read_sample
from pymc_sae.data.sample.replicate_columns import replicate_columns
from pymc_sae.data.survey import Areas, Survey
from pymc_sae.errors import DataError
from pymc_sae.formulas.formula import parse_formula
from pymc_sae.tables.columns import NumberColumn
from pymc_sae.tables.compound import column_names
from pymc_sae.tables.inputs import as_argument
from pymc_sae.tables.labels import label_index
from pymc_sae.tables.reading import open_table

_LARGEST_EXACT_INTEGER = 2**53  # in a double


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
    replicate_weights: str | Sequence[str] | None = None,
    replicate_scale: str | float | Sequence[float] | None = None,
    census_weights: str | None = None,
    count: str | None = None,
    exposure: str | None = None,
    period: str | None = None,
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
        shift chosen. A response of two words, such as yes and no, is read as 1 and 0. More words
        are categories.
    sample : table
        One row a sampled unit.
    area : str or list of str
        The column of area labels, in both tables. Several columns name an area together, as when
        district codes restart in each province; its label is then such as ``"North / 3"``.
    means : table, optional
        One row an area, with the population mean of each design column under that column's name.
    census : table, optional
        In place of ``means``: one row a population unit, or with ``count`` one row a cell. A CSV or
        Parquet file is streamed.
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
    replicate_weights : list of str, or str, optional
        The sample's columns of replicate weights, or a pattern such as ``"PWGTP*"``, which leaves
        out the column of ``weights``. They are full weights, and not multipliers. They alone then
        decide direct standard errors, whatever ``cluster`` and ``strata`` are.
    replicate_scale : {"jackknife", "brr", "bootstrap", "sdr"}, float or list of float, optional
        What multiplies the sum of the replicates' squared deviations from an estimate, to give its
        variance. With R replicates the names stand for (R - 1) / R, 1 / R, 1 / (R - 1) and 4 / R.
        A list gives each replicate its own scale, as a stratified jackknife needs.
    census_weights : str, optional
        A census column, such as household size, that weights every target. A row is still one unit.
    count : str, optional
        A census column that says how many units each row stands for, as in a cross-tabulation or a
        population grid. The counts may be fractions, and ``N`` is their sum. Every other column
        describes one of the row's units.
    exposure : str, optional
        For a response that counts events: a column of both tables, such as months at risk, to
        which a unit's expected count is proportional.
    period : str, optional
        For several rounds of a survey: the sample's column of years, dates, or labels such as
        ``2023Q1``. Every result is then by period, and `Fit.changes` compares two. A population
        table without the column serves every period. With it, a period that has no survey is a
        forecast. A cluster that has the same area and code in two periods is the same cluster.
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
    census_columns = CensusColumns(unit, census_weights, count, exposure)
    _check_population_arguments(means, census, size, census_columns)
    missing = choose("missing", missing, ("raise", "drop"))
    parsed = parse_formula(formula)
    source = open_table(sample, "sample")
    population = open_table(means, "means") if census is None else open_table(census, "census")
    variable_labels = population.variable_labels() | source.variable_labels()
    columns = DesignColumns(
        column_names("area", area),
        [] if cluster is None else column_names("cluster", cluster),
        [] if strata is None else column_names("strata", strata),
        cluster_in_full=not isinstance(cluster, str),
        replicates=replicate_columns(source, weights, replicate_weights, replicate_scale),
        period=period,
    )
    if period is not None:
        check_period_argument(period, columns.area)
    for name in columns.area:
        population.find(name)
    other_columns = [unit] if unit else []
    if census_weights and not unit and source.has(population.find(census_weights)):
        other_columns.append(census_weights)
    rows = read_sample(
        source,
        parsed,
        columns.area,
        columns.names,
        other_columns,
        weights,
        exposure,
        missing,
        columns.replicates,
    )
    rows = rows.aligned(population, [*columns.names, *other_columns])
    timeline = None
    if period is not None:
        rows, population, timeline = with_periods(rows, population, period)
    check_rank(rows.design.names, rows.x)

    design = read_design(rows, columns)

    if census is None:
        matched = areas_from_means(population, rows, columns.area_in_period, size, timeline)
    else:
        matched = areas_from_census(population, rows, columns, design, census_columns, timeline)
    areas, unit_area, periods, scanned_census = matched
    mass = _unit_masses(rows, scanned_census, census_weights) if scanned_census else None
    _check_sizes(areas, population.title, may_be_cells=census is not None and count is None)

    response = parsed.response
    if response.chosen:
        response = chosen_response(response.column, rows.raw, rows.x, areas.rank[unit_area])
    y = response.forward(rows.raw)
    information = Information.of(rows.x, y, unit_area)
    if check_propriety:
        _refuse_improper(information)
    units = UnitSample(
        rows.index,
        unit_area,
        rows.raw,
        y,
        rows.x,
        cluster=design.cluster,
        exposure=rows.exposure,
        weight=rows.weight,
        mass=mass,
        stratum=design.stratum,
        psu=design.psu,
        drawn=design.drawn,
        replicates=rows.replicates,
        file_row=rows.frame.index.to_numpy(np.int64) if source.is_file else None,
        key=_unit_keys(rows, unit) if unit else None,
    )
    arguments = {
        "formula": formula,
        "sample": as_argument("sample", sample),
        "area": area,
        "means": None if means is None else as_argument("means", means),
        "census": None if census is None else as_argument("census", census),
        "size": size,
        "unit": unit,
        "weights": weights,
        "cluster": cluster,
        "strata": strata,
        "replicate_weights": replicate_weights,
        "replicate_scale": replicate_scale,
        "census_weights": census_weights,
        "count": count,
        "exposure": exposure,
        "period": period,
        "missing": None if missing == "raise" else missing,
    }
    inputs = table_inputs("sample", sample, rows.frame)
    if scanned_census is None:
        inputs += table_inputs("means", means, pd.DataFrame(np.c_[areas.size, areas.means]))
    else:
        inputs += table_inputs("census", census, scanned_census.digest)
    survey = Survey(
        formula,
        rows.design.names,
        response,
        areas,
        information,
        data_digest(rows, units, areas, scanned_census, design.clusters, periods),
        units,
        scanned_census,
        has_census=scanned_census is not None,
        sample_source=(rows.source, rows.kept),
        clusters=design.clusters,
        design=columns.record(),
        bounds=response_bounds(rows.raw),
        yes=rows.responses.yes,
        labels=rows.responses.labels,
        is_categorical=rows.responses.are_categories,
        exposure=exposure,
        n_cells=scanned_census.n_rows if scanned_census and count else None,
        periods=periods,
        origin=Origin.of("prepare", arguments, inputs, variable_labels),
    )
    if exposure:
        check_counts(survey)
        check_exposures(survey)
    if survey.is_categorical:
        check_categories(survey)
    _notice_suspect_values(survey)
    notice_returning(survey)
    return SAEData(with_jumps_noticed(survey))


def _refuse_improper(information: Information) -> None:
    problem = information.problem(["sigma2_e"])
    if problem:
        raise DataError(f"{problem} For either, leave check_propriety out.")


def _notice_suspect_values(survey: Survey) -> None:
    if survey.census is not None:
        notice_weights_like_counts(survey.census)
    problem = stray_codes(survey)
    if problem:
        notify(f"{problem} As it stands, it counts as a number in every estimate.")
    notice_covariates(survey)
    if not survey.is_categorical:
        notice_top_code(survey)


def _check_population_arguments(
    means: Any, census: Any, size: str | None, columns: CensusColumns
) -> None:
    request = "Give the population as either means= (one row an area) or census= (one row a unit)"
    if means is None and census is None:
        raise DataError(f"{request}.")
    if means is not None and census is not None:
        raise DataError(f"{request}, not both.")
    if census is not None and size is not None:
        raise DataError("size= goes with means=. The rows of a census give the sizes.")
    if census is None and (columns.unit is not None or columns.weight is not None):
        raise DataError("unit= and census_weights= go with census=, not with means=.")
    if census is None and columns.count is not None:
        raise DataError("count= goes with census=. With means=, name the areas' sizes with size=.")
    if census is None and columns.exposure is not None:
        raise DataError(
            "exposure= goes with census=, since a model of counts cannot be averaged. A table of "
            "cells serves as a census, with count=."
        )
    if columns.count is not None and columns.unit is not None:
        raise DataError(
            "Give unit= or count=, not both. A row that stands for several units has no one key."
        )


def _unit_keys(sample: Sample, unit: str) -> pd.Index:
    """Return the keys as they were typed. Stata and SPSS store whole numbers as floats."""
    keys = label_index(sample.frame[sample.source.find(unit)].tolist(), unit)
    are_whole_floats = keys.dtype.kind == "f" and (keys % 1 == 0).all()
    if are_whole_floats and np.abs(keys).max() < _LARGEST_EXACT_INTEGER:
        return keys.astype(np.int64)
    return keys


def _unit_masses(sample: Sample, census: Census, census_weights: str | None) -> Floats | None:
    """Return the sampled units' census weights: NaN if they exist, but neither table tells them."""
    if census_weights is None:
        return None
    if census.links:
        return census.links.weight
    if sample.source.has(census_weights):
        return NumberColumn.of(sample.source, census_weights).read(sample.frame)
    return np.full(len(sample.raw), np.nan)


def _check_sizes(areas: Areas, title: str, may_be_cells: bool) -> None:
    """Refuse areas that have more sampled units than units."""
    cases = [
        f"{quoted(areas.labels[area])} ({areas.n[area]} of {areas.size[area]:g})"
        for area in np.flatnonzero(areas.n > areas.size)
    ]
    if cases:
        advice = "A population size counts the sampled units too."
        if may_be_cells:
            advice += (
                " A census row is one unit, whatever its weight. If the rows are cells of a table, "
                "name the column that says how many units each has with count=."
            )
        raise DataError(
            f"Areas have more sampled units than {title} gives them in all: "
            f"{listing(cases, quote=False)}. {advice}"
        )
