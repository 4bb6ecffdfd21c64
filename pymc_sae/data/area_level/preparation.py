"""`prepare_areas`: a table of direct estimates in, one validated value out."""

import hashlib
from collections.abc import Sequence
from dataclasses import replace
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arguments import choose
from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import quoted
from pymc_sae.data.area_level.kinds import estimate_kind
from pymc_sae.data.area_level.plausibility import (
    notice_doubtful_errors,
    notice_row_of_totals,
    notice_totals_as_estimates,
)
from pymc_sae.data.area_level.reading import AreaReader
from pymc_sae.data.area_level.table import ESTIMATE_KINDS, RATE, AreaTable
from pymc_sae.data.checks.propriety import Information
from pymc_sae.data.origin import Origin, table_inputs
from pymc_sae.data.periods.jumps import with_jumps_noticed
from pymc_sae.data.periods.panel import AreaPeriods, Periods
from pymc_sae.data.periods.reading import check_period_argument
from pymc_sae.data.periods.timeline import PeriodColumn, Timeline
from pymc_sae.data.population.area_means import MeansTable
from pymc_sae.data.population.census import typed_numbers
from pymc_sae.data.prepared import SAEData
from pymc_sae.data.survey import Areas, Survey
from pymc_sae.errors import DataError
from pymc_sae.formulas.formula import Formula, parse_formula
from pymc_sae.tables.compound import column_names
from pymc_sae.tables.inputs import as_argument
from pymc_sae.tables.labels import JOINT, label_index, label_text
from pymc_sae.tables.published import PublishedTable
from pymc_sae.tables.reading import open_table
from pymc_sae.tables.source import Source


def prepare_areas(
    formula: str,
    table: Any,
    *,
    area: str | Sequence[str],
    se: str | None = None,
    variance: str | None = None,
    n: str | None = None,
    clusters: str | None = None,
    size: str | None = None,
    kind: str | None = None,
    period: str | None = None,
    correlation: float = 0.0,
) -> SAEData:
    """Check a table of direct estimates and covariates, for an area-level model.

    A blank or suppressed estimate makes an unsampled area, which is estimated from its covariates.
    A standard error may be blank or 0. Numbers may have percent signs. The table is not modified.

    Parameters
    ----------
    formula : str
        Such as ``"rate ~ night_lights + schooling"``. The left side names the estimates, which
        are means or rates. For the model ``"fh"`` it may be ``log(y)``, ``logit(y)`` or
        ``arcsine(y)``, or any fixed transform that `prepare` takes.
    table : table
        One row an area, as a DataFrame or any table or file that `prepare` takes.
    area : str or list of str
        The column of area labels, or the name of a DataFrame's index.
    se, variance : str
        The column of standard errors, or else that of variances. Either is on the estimates' own
        scale, whatever the formula's left side.
    n : str, optional
        The column of sample sizes. With it, ``"auto"`` pools the variances.
    clusters : str, optional
        The column that counts each area's sampled clusters, if the survey has any.
    size : str, optional
        The column of population sizes, in the units that ``n`` counts. Groups, totals and
        benchmarks need it. With it, ``"auto"`` estimates the finite population's value.
    kind : {"rate", "positive", "any"}, optional
        What the estimates are, in place of the guess from their values. Rates lie between 0 and 1,
        or are percentages. Positive values may be 0.
    period : str, optional
        For several rounds of a survey: the column of years, dates, or labels such as ``2023Q1``.
        The table then has a row for each area in each period, though an area may miss some. A
        period with no estimate is a forecast.
    correlation : float
        With ``period``: that of an area's sampling errors in adjacent surveyed periods, as in a
        rotating panel. Errors that are k rounds apart have its k-th power.

    Returns
    -------
    SAEData
        The value that `fit`, `direct` and `pymc_model` take.

    Raises
    ------
    DataError
        If the input cannot be used. The message names the cause and the way out.

    Examples
    --------
    >>> import pandas as pd
    >>> import pymc_sae as sae
    >>> table = pd.DataFrame({"district": list("ABCDE"), "rate": [0.2, 0.0, None, 0.5, 0.35],
    ...                       "se": [0.09, 0.0, None, 0.12, 0.1], "n": [20, 8, 0, 18, 24]})
    >>> sae.prepare_areas("rate ~ 1", table, area="district", se="se", n="n")
    SAEData: rate ~ 1
    Direct estimates of rates in 4 of 5 areas (district)
    """
    if (se is None) == (variance is None):
        raise DataError(
            "Name the column of sampling errors with either se= (standard errors) or variance=."
        )
    asked_kind = None if kind is None else choose("kind", kind, ESTIMATE_KINDS)
    parsed = parse_formula(formula, of_areas=True)
    area_columns = column_names("area", area)
    columns = {"se": se, "variance": variance, "n": n, "clusters": clusters, "size": size}
    _check_time_arguments(period, correlation, area_columns)
    source = open_table(table, "areas")
    rows, in_time = _read_rows(source, parsed, area_columns, period, columns)
    assert isinstance(rows.source, PublishedTable)
    labels = label_index(
        rows.source.as_labels(rows.labels), JOINT.join(in_time.columns if in_time else area_columns)
    )
    reader = AreaReader(rows.source, labels)

    estimate = reader.estimates(parsed.response.column, n)
    published = reader.published(estimate, str(se or variance), is_variance=se is None)
    sample_sizes = reader.counts(n, published.has_estimate)
    cluster_counts = reader.counts(clusters, published.has_estimate)
    sizes = reader.sizes(size)
    notice_row_of_totals(rows.labels, [sample_sizes, sizes], rows.source.title)
    reader.refuse_excess(sample_sizes, sizes, n, "has more sampled units than the population")
    reader.refuse_excess(cluster_counts, sample_sizes, clusters, "has more clusters than units")
    design, typed, x = reader.design(parsed)

    has_percent_signs = reader.has_percent_signs(parsed.response.column, estimate)
    if reader.has_percent_signs(str(se or variance), published.se) and not has_percent_signs:
        _notice_relative_errors(str(se or variance))
    recognised = estimate_kind(
        asked_kind, parsed.response, published, sample_sizes, labels, has_percent_signs
    )
    response = parsed.response
    if response.is_of_rates:
        response = replace(response, ceiling=recognised.bounds[1])
    area_table = AreaTable(
        recognised.name,
        recognised.reason,
        sample_sizes,
        cluster_counts,
        columns,
        published,
        float(correlation),
    )
    _check_errors(area_table)
    notice_doubtful_errors(area_table, recognised.bounds[1])
    if recognised.name != RATE:
        notice_totals_as_estimates(published, sizes, response.column)

    observed = published.as_observations(labels, x, published.has_estimate)
    response.check_estimates(observed.raw, observed.index)
    periods = in_time.periods(published.has_estimate) if in_time else None
    arguments = {
        "formula": formula,
        "table": as_argument("table", table),
        "area": area,
        **columns,
        "kind": asked_kind,
        "period": period,
        "correlation": correlation or None,
    }
    numbers = np.c_[published.estimate, published.se, sample_sizes, cluster_counts, sizes, x]
    inputs = table_inputs("table", table, pd.DataFrame(numbers))
    survey = Survey(
        formula,
        design.names,
        response,
        Areas(labels, published.has_estimate.astype(np.int64), sizes, sizes, x, rows.groupings()),
        Information.of_areas(len(observed.raw), x.shape[1]),
        _digest([response.written, *design.names], labels, area_table, sizes, typed, periods),
        replace(observed, y=response.forward(observed.raw)),
        design={"area": area_columns},
        bounds=recognised.bounds,
        area_table=area_table,
        periods=periods,
        origin=Origin.of("prepare_areas", arguments, inputs, source.variable_labels()),
    )
    return SAEData(with_jumps_noticed(survey))


def _check_time_arguments(period: Any, correlation: Any, area: list[str]) -> None:
    if period is not None:
        check_period_argument(period, area)
    is_number = isinstance(correlation, Real) and not isinstance(correlation, bool)
    if not (is_number and 0 <= correlation < 1):
        raise DataError(f"correlation must be at least 0 and under 1, not {quoted(correlation)}.")
    if correlation and period is None:
        raise DataError("correlation= is between periods, so name their column with period=.")


def _read_rows(
    source: Source,
    formula: Formula,
    area: list[str],
    period: str | None,
    columns: dict[str, str | None],
) -> tuple[MeansTable, AreaPeriods | None]:
    """Check that the table names each area once, and take the marks off its numbers."""
    named = {argument: source.find(name) for argument, name in columns.items() if name is not None}
    estimates = source.find(formula.response.column)
    covariates = list(map(source.find, formula.columns))
    for name in map(source.find, area):
        if name in map(source.find, formula.quantities) and len(area) == 1:
            raise DataError(
                f"Column {quoted(name)} names the areas. Remove it from the formula: each area "
                "already has an effect of its own."
            )
    if estimates in named.values():
        raise DataError(
            f"Column {quoted(estimates)} holds the estimates, so it can be nothing else."
        )
    area_in_period = area if period is None else [*area, period]
    rows = MeansTable.read(source, area_in_period, "a table of units goes to prepare")
    in_time = None
    if period is not None:
        timeline = Timeline.of(PeriodColumn.read(source, period), period, source.title)
        rows, in_time = rows.in_time(area_in_period, timeline)
    size = [named.pop("size")] if "size" in named else []
    table = PublishedTable(source, rows.frame, [estimates, *named.values()], [*covariates, *size])
    return replace(rows, source=table, frame=table.read(table.names)), in_time


def _notice_relative_errors(column: str) -> None:
    notify(
        f"Column {quoted(column)} has percent signs and the estimates have none. It is taken to be "
        "in the estimates' units. If it holds relative errors, multiply them by the estimates."
    )


def _check_errors(table: AreaTable) -> None:
    """Refuse a table that says nothing of its estimates' precision."""
    published = table.published
    assert published is not None
    if published.has_usable_se.any():
        return
    column = quoted(table.columns["se"] or table.columns["variance"])
    if table.kind != RATE or np.isnan(table.n).any():
        raise DataError(
            f"Column {column} is 0 or blank for every estimate, so their precision is not known. "
            "Only rates with n= can do without it."
        )
    notify(
        f"Column {column} is 0 or blank for every estimate, so the rates are taken to be from "
        "simple random samples. If the survey has clusters, the intervals will be too short."
    )


def _digest(
    names: list[str],
    labels: pd.Index,
    table: AreaTable,
    sizes: Floats,
    typed: pd.DataFrame,
    periods: Periods | None,
) -> str:
    """Identify the data by what was read. Saved fits hold this, so it is part of the format."""
    assert table.published is not None
    texts = [table.kind, *names, *map(label_text, labels)]
    digest = hashlib.sha256("\0".join(texts).encode())
    published = [table.published.estimate, table.published.se, table.n, table.clusters]
    in_time = [] if periods is None else [np.r_[periods.times, table.correlation]]
    for values in (*published, sizes, typed_numbers(typed), *in_time):
        digest.update(np.isnan(values).tobytes())
        digest.update((np.nan_to_num(np.asarray(values, "<f8")) + 0.0).tobytes())
    return digest.hexdigest()
