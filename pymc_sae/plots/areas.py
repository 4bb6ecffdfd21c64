"""Plots with one mark an area."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pymc_sae._runtime.present.figures import (
    BLUE,
    COLOURS,
    GREY,
    LITERAL,
    ORANGE,
    YELLOW,
    literal_legend,
    new_figure,
    short,
)
from pymc_sae.data.prepared import SAEData
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct.estimates import direct
from pymc_sae.estimation.grouping import By
from pymc_sae.estimation.results.flags import USUAL_CAUTION, USUAL_SUPPRESS, FlagRule, Limits
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.estimation.results.summaries import holds_changes
from pymc_sae.estimation.targets.measures import NUMBER, SHARE
from pymc_sae.fitting import Fit
from pymc_sae.plots.labelling import name_points
from pymc_sae.plots.tables import (
    axis_title,
    only_table,
    table_of,
    tables_of,
    target_name,
    value_format,
    with_flat_labels,
    wrapped,
)
from pymc_sae.publishing.tables import has_direct_estimates
from pymc_sae.sampling.run import require_fit
from pymc_sae.tables.labels import label_text

_ROWS_IN_A_PANEL = 60
_MOST_NAMED = 180  # areas; more are shown by rank
_NAMES_ALONG_AXIS = 30
_MOST_LARGE_MARKS = 200
_TITLE_CHARACTERS_AN_INCH = 11


def _draw_interval_rows(axes: Any, table: pd.DataFrame, heights: Any, colour: str) -> Any:
    """Draw each area's interval and estimate at its height. Return a handle for the legend."""
    axes.hlines(heights, table["lower"], table["upper"], color=colour, linewidth=1.4)
    handle = axes.scatter([], [], s=18, color=colour)
    fill = np.where(table["n"] == 0, "white", colour)
    axes.scatter(table["estimate"], heights, s=18, c=fill, edgecolors=colour, zorder=3)
    return handle


def _named_rows(tables: list[pd.DataFrame]) -> tuple[Figure, list[Any]]:
    """Name every area, in as many columns as that takes. The highest estimates come first."""
    first = tables[0]
    n_series = len(tables)
    n_columns = math.ceil(len(first) / _ROWS_IN_A_PANEL)
    n_rows = math.ceil(len(first) / n_columns)
    width = 6 + 1.5 * n_columns
    height = 1.2 + n_rows * (0.1 + 0.06 * n_series)
    figure, panels = new_figure(width, height, columns=n_columns, sharex=True, squeeze=False)
    for column, axes in enumerate(panels.flat):
        stop = len(first) - column * n_rows
        in_panel = slice(max(stop - n_rows, 0), stop)
        labels = first.index[in_panel]
        positions = np.arange(n_rows - len(labels), n_rows)
        handles = []
        for series, table in enumerate(tables):
            offset = 0.7 * (series - (n_series - 1) / 2) / n_series
            colour = COLOURS[series % len(COLOURS)]
            handle = _draw_interval_rows(axes, table.iloc[in_panel], positions - offset, colour)
            handles.append(handle)
        names = [short(label, 32 if n_columns == 1 else 22) for label in labels]
        axes.set_yticks(positions, names, size=8.5 if n_columns == 1 else 8, **LITERAL)
        axes.set_ylim(-0.8, n_rows - 0.2)
        axes.grid(axis="x", alpha=0.25)
        if holds_changes(first):
            axes.axvline(0, color=GREY, linewidth=1)
        axes.xaxis.set_major_formatter(value_format(first))
        axes.locator_params(axis="x", nbins=7 // n_columns + 1)
    title = axis_title(first)
    if (first["n"] == 0).any():
        title += " (hollow: no sample)"
    title = wrapped(title, _TITLE_CHARACTERS_AN_INCH * width)
    if n_columns == 1:
        axes.set_xlabel(title, **LITERAL)
    else:
        figure.supxlabel(title, size="medium", **LITERAL)
    return figure, handles


def _ranked_bands(tables: dict[str, pd.DataFrame]) -> Figure:
    """Draw the intervals by rank, one panel a table, with only some areas named."""
    figure, panels = new_figure(
        8, 2.4 + 2.4 * len(tables), len(tables), sharex=True, sharey=True, squeeze=False
    )
    for series, (axes, (name, table)) in enumerate(zip(panels.flat, tables.items(), strict=True)):
        ranks = np.arange(1, len(table) + 1)
        colour = COLOURS[series % len(COLOURS)]
        width = max(min(500 / len(table), 2), 0.3)
        axes.vlines(
            ranks, table["lower"], table["upper"], color=colour, alpha=0.35, linewidth=width
        )
        axes.scatter(ranks, table["estimate"], s=4, color=colour, linewidths=0, zorder=3)
        axes.set_title(short(name), loc="left", **LITERAL)
        axes.grid(axis="y", alpha=0.25)
        if holds_changes(table):
            axes.axhline(0, color=GREY, linewidth=1)
    first = next(iter(tables.values()))
    figure.supylabel(wrapped(axis_title(first)), size="medium", **LITERAL)
    named_rows = np.unique(np.linspace(0, len(first) - 1, _NAMES_ALONG_AXIS).round().astype(int))
    names = [short(label, 18) for label in first.index[named_rows]]
    axes.set_xticks(named_rows + 1, names, rotation=90, size=8, **LITERAL)
    axes.yaxis.set_major_formatter(value_format(first))
    axes.set_xlabel(f"{len(first):,} areas in order of estimate, with some named")
    return figure


def _several_series(tables: dict[str, pd.DataFrame]) -> Figure:
    """Draw tables of the same areas together, in order of the first one's estimates."""
    tables = {
        name: with_flat_labels(table).rename(index=label_text) for name, table in tables.items()
    }
    order = next(iter(tables.values())).sort_values("estimate", kind="stable").index
    if any(set(table.index) != set(order) for table in tables.values()):
        raise DataError("The fits or tables must have the same areas.")
    tables = {name: table.loc[order] for name, table in tables.items()}
    if len(order) > _MOST_NAMED:
        return _ranked_bands(tables)
    figure, handles = _named_rows(list(tables.values()))
    literal_legend(figure, handles, tables, loc="outside upper center", ncols=min(len(tables), 4))
    return figure


def _shared_measure(tables: dict[str, pd.DataFrame]) -> str | None:
    """Name what a few targets all are, if they are shares or numbers and so can share an axis."""
    kinds = {stored_record(table).definition.partition("(")[0] for table in tables.values()}
    is_drawable = 1 < len(tables) <= len(COLOURS) and kinds in ({SHARE}, {NUMBER})
    return kinds.pop() if is_drawable else None


def _titled(table: pd.DataFrame, title: str) -> pd.DataFrame:
    return replace(stored_record(table), title=title).attach(table)


def intervals(source: Fit | pd.DataFrame, target: Any = "theta", *, by: By = None) -> Figure:
    """Plot each area's estimate and interval, in order of estimate.

    Parameters
    ----------
    source : Fit or pandas.DataFrame
        A fit, or a table from `Fit.estimates`, `Fit.changes` or `direct`.
    target, by
        As in `Fit.estimates`, when ``source`` is a fit. The target is one, or up to six shares, as
        ``"mean"`` is for categories.

    Returns
    -------
    matplotlib.figure.Figure
        Up to 180 areas are all named; more are shown by rank.
    """
    tables = tables_of(source, target, by)
    measure = _shared_measure(tables)
    if measure:
        return _several_series({name: _titled(table, measure) for name, table in tables.items()})
    table = with_flat_labels(only_table(tables, source)).sort_values("estimate", kind="stable")
    if len(table) > _MOST_NAMED:
        return _ranked_bands({"": table})
    figure, _ = _named_rows([table])
    return figure


def _theta_scale(fit: Fit) -> tuple[Any, ...]:
    run = require_fit(fit)
    response = run.data.response
    return response.kind, response.shift, response.power, run.family.link


def side_by_side(
    sources: Mapping[str, Fit | pd.DataFrame], target: Any = "theta", *, by: By = None
) -> Figure:
    """Plot several models' estimates and intervals for the same areas.

    Parameters
    ----------
    sources : dict of str to Fit or pandas.DataFrame
        The areas are put in order of the first one's estimates.
    target, by
        As in `Fit.estimates`.

    Returns
    -------
    matplotlib.figure.Figure
        With over 180 areas, one panel a model.
    """
    if not isinstance(sources, Mapping) or not sources:
        raise DataError('side_by_side needs a dict of fits or tables, such as {"GDM": a, "DG": b}.')
    scales = {_theta_scale(fit) for fit in sources.values() if isinstance(fit, Fit)}
    if isinstance(target, str) and target == "theta" and len(scales) > 1:
        raise DataError('These fits have theta on different scales. Use target="mean".')
    tables = {str(name): table_of(source, target, by) for name, source in sources.items()}
    return _several_series(tables)


def _direct_table(fit: Fit, model: pd.DataFrame, target: Any, by: By) -> pd.DataFrame | None:
    """Return the direct estimates of a table's target, or None if they are on another scale."""
    run = require_fit(fit)
    if not has_direct_estimates(run, stored_record(model).definition):
        return None
    # The model's view of the data knows whether numbers are codes for categories.
    data = SAEData(run.data) if run.family.is_categorical else fit.data
    return table_of(direct(data, target, by=by), target, by)


def draw_model_vs_direct(model: pd.DataFrame, survey: pd.DataFrame) -> Figure:
    """Draw `model_vs_direct` from its two tables."""
    model = with_flat_labels(model)
    survey = with_flat_labels(survey)
    figure, axes = new_figure(5.8, 5.4)
    sampled = survey["estimate"].notna()
    x = survey["estimate"][sampled]
    y = model["estimate"][sampled]
    n = model["n"][sampled]
    remark = " (larger marks: more units)" if n.notna().all() else ""
    n = n if remark else pd.Series(1, n.index)
    if len(x) > _MOST_LARGE_MARKS:
        mark_sizes = 4 + 20 * n / n.max()
        alpha = 0.4
    else:
        mark_sizes = 15 + 70 * n / n.max()
        alpha = 0.7
    axes.scatter(x, y, s=mark_sizes, color=BLUE, alpha=alpha, linewidths=0)
    low = min(x.min(), y.min())
    high = max(x.max(), y.max())
    axes.plot([low, high], [low, high], color=GREY, linewidth=1, zorder=0)
    axes.set_xlabel(wrapped(f"direct: {target_name(model)}{remark}"), **LITERAL)
    axes.set_ylabel(wrapped(f"model: {target_name(model)}"), **LITERAL)
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_formatter(value_format(model))
    axes.locator_params(nbins=6)
    furthest = (y - x).abs().nlargest(3).index
    name_points(axes, ((x.loc[label], y.loc[label], short(label, 20)) for label in furthest))
    return figure


def model_vs_direct(fit: Fit, target: Any = "mean", *, by: By = None) -> Figure:
    """Plot model estimates against direct ones. They should scatter about the diagonal.

    Parameters
    ----------
    fit : Fit
        From `fit`.
    target, by
        As in `Fit.estimates`.

    Returns
    -------
    matplotlib.figure.Figure
        With the three largest differences named.
    """
    model = table_of(fit, target, by)
    survey = _direct_table(fit, model, target, by)
    if survey is None:
        raise DataError(
            'The survey has no direct estimate of this model\'s theta. Use target="mean".'
        )
    return draw_model_vs_direct(model, survey)


def draw_imprecision(model: pd.DataFrame, survey: pd.DataFrame | None, limits: Limits) -> Figure:
    """Draw `cvs` from its tables, or the intervals' widths if the limits are of those."""
    model = with_flat_labels(model)
    figure, axes = new_figure(7.5, 4.2)
    order = np.argsort(model["n"].to_numpy(), kind="stable")
    sample_sizes = model["n"].to_numpy()[order]
    mark_size = 20 if len(model) <= _MOST_LARGE_MARKS else 5
    is_named = len(model) <= _NAMES_ALONG_AXIS or np.isnan(sample_sizes).any()
    x = np.arange(len(model)) if is_named else sample_sizes
    series = {}
    if survey is not None:
        series["direct"] = (survey, GREY)
    series["model"] = (model, BLUE)
    measures = np.concatenate([limits.imprecision(table) for table, _ in series.values()])
    largest = np.max(measures[np.isfinite(measures)], initial=0.01)
    cap = min(largest, max(1.0, 2 * limits.suppress))
    for name, (table, colour) in series.items():
        heights = limits.imprecision(table)[order].clip(max=cap)
        axes.scatter(x, heights, s=mark_size, color=colour, label=name, linewidths=0)
    for name, level, colour in (
        ("caution", limits.caution, YELLOW),
        ("suppress", limits.suppress, ORANGE),
    ):
        label = f"{name} above {limits.written(level)}"
        axes.axhline(level, color=colour, linestyle="--", linewidth=1, label=label)
    if is_named:
        names = [
            short(label, 18) + ("" if np.isnan(n) else f" ({n:g})")
            for label, n in zip(model.index[order], sample_sizes, strict=True)
        ]
        step = math.ceil(len(names) / _NAMES_ALONG_AXIS)
        axes.set_xticks(x[::step], names[::step], rotation=90, size=8, **LITERAL)
    else:
        axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    named_label = "area (sampled units)" if (sample_sizes > 0).any() else "area"
    axes.set_xlabel(named_label if is_named else "sampled units in the area")
    axes.yaxis.set_major_formatter(
        PercentFormatter(1, decimals=0, symbol="" if limits.are_widths else "%")
    )
    axes.set_ylim(0, None)
    capped = f" (capped at {cap:.0%})" if (measures > cap).any() else ""
    measure = "interval's width in points, for" if limits.are_widths else "CV of"
    axes.set_ylabel(wrapped(f"{measure} {target_name(model)}{capped}"), **LITERAL)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def cvs(
    fit: Fit,
    target: Any = "mean",
    *,
    by: By = None,
    caution: float = USUAL_CAUTION,
    suppress: float = USUAL_SUPPRESS,
    rule: str = "cv",
) -> Figure:
    """Plot the model's and the direct CVs against the publication thresholds.

    Parameters
    ----------
    fit : Fit
        From `fit`.
    target, by
        As in `Fit.estimates`.
    caution, suppress, rule
        As in `publication_flags`. Under the rule of width, a rate's plot is of its widths.

    Returns
    -------
    matplotlib.figure.Figure
        Against each area's sample size.
    """
    flag_rule = FlagRule.checked(rule, caution, suppress)
    model = table_of(fit, target, by)
    has_sample = require_fit(fit).data.observed is not None
    survey = _direct_table(fit, model, target, by) if has_sample else None
    return draw_imprecision(model, survey, flag_rule.limits(model))
