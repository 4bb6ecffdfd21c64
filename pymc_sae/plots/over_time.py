"""Each area's estimates, period by period."""

import math
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae._runtime.present.figures import BLUE, LITERAL, new_figure, short
from pymc_sae._runtime.present.text import listing
from pymc_sae.data.periods.timeline import period_text
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import By
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.estimation.results.summaries import forecast_rows
from pymc_sae.fitting import Fit
from pymc_sae.plots.tables import axis_title, table_of, value_format, wrapped
from pymc_sae.tables.compound import flat_labels
from pymc_sae.tables.labels import LabelMatcher

_MOST_PANELS = 30
_PANELS_OF_A_SELECTION = 12
_MOST_BACKGROUND_LINES = 100
_MOST_NAMED_PERIODS = 4  # in a small panel, and twice as many in a single one
_BACKGROUND = "#d5d5d5"


class _Series(NamedTuple):
    """A table laid out by (group, period), with NaN where it has no row."""

    groups: pd.Index
    periods: list[str]
    times: Floats
    values: dict[str, Floats]  # by the table's column
    is_forecast: Bools  # by period


def _series(table: pd.DataFrame) -> _Series:
    recorded = stored_record(table).periods
    if recorded is None or recorded["column"] not in table.index.names:
        raise DataError(
            "A plot of trends needs estimates by period. Give a fit of data that have period=, or "
            "a table as its estimates made it."
        )
    column = recorded["column"]
    written = table.index.get_level_values(column).map(period_text)
    periods = [text for text in recorded["times"] if text in written]
    period = pd.Index(periods).get_indexer(written)
    if (period < 0).any():
        raise DataError(f"The fit has no period {listing(written[period < 0].unique())}.")
    labels = ["overall"] * len(table)
    if table.index.nlevels > 1:
        labels = flat_labels(table.index.droplevel(column))
    group, groups = pd.Index(labels).factorize()
    values = {}
    for name in ("n", "estimate", "lower", "upper"):
        values[name] = np.full((len(groups), len(periods)), np.nan)
        values[name][group, period] = table[name].to_numpy(float)
    is_forecast = np.bincount(period, forecast_rows(table), len(periods)) > 0
    times = np.array([recorded["times"][text] for text in periods])
    return _Series(groups, periods, times, values, is_forecast)


def _named_groups(series: _Series, areas: Any) -> Ints:
    wanted = flat_labels(areas if isinstance(areas, list | pd.Index | np.ndarray) else [areas])
    positions = LabelMatcher(series.groups).positions(wanted, "areas")
    if (positions < 0).any():
        unknown = [label for label, k in zip(wanted, positions, strict=True) if k < 0]
        raise DataError(
            f"The estimates have no {listing(unknown)}. They have {listing(series.groups)}."
        )
    if not 0 < len(positions) <= _MOST_PANELS:
        raise DataError(f"A plot of trends shows 1 to {_MOST_PANELS} areas, not {len(positions)}.")
    return positions


def _furthest_moved(series: _Series) -> Ints:
    """Choose those with the highest and the lowest changes, from the first survey to the last."""
    surveyed = series.values["estimate"][:, ~series.is_forecast | series.is_forecast.all()]
    changes = pd.Series(surveyed[:, -1] - surveyed[:, 0])
    highest_first = changes.fillna(changes.median()).sort_values(ascending=False).index.to_numpy()
    half = _PANELS_OF_A_SELECTION // 2
    return np.r_[highest_first[:half], highest_first[-half:]]


def _draw_group(axes: Any, series: _Series, group: int) -> None:
    n, estimate, lower, upper = (values[group] for values in series.values.values())
    has_row = ~np.isnan(estimate)
    times = series.times[has_row]
    axes.fill_between(times, lower[has_row], upper[has_row], color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(times, estimate[has_row], color=BLUE, linewidth=1.4, linestyle=":")
    surveyed = np.where(series.is_forecast, np.nan, estimate)[has_row]
    axes.plot(times, surveyed, color=BLUE, linewidth=1.6)
    fill = np.where(n[has_row] == 0, "white", BLUE)
    axes.scatter(times, estimate[has_row], s=14, c=fill, edgecolors=BLUE, zorder=3)
    axes.set_title(short(series.groups[group], 24), loc="left", size=9, **LITERAL)


def _draw_background(axes: Any, series: _Series) -> None:
    estimates = series.values["estimate"]
    thinned = estimates[:: math.ceil(len(estimates) / _MOST_BACKGROUND_LINES)]
    lines = [np.column_stack([series.times, each]) for each in thinned]
    collection = LineCollection(lines, colors=_BACKGROUND, linewidths=0.5, zorder=0)
    axes.add_collection(collection, autolim=False)


def _legend(series: _Series, shown: Ints) -> list[Any]:
    handles: list[Any] = [Patch(color=BLUE, alpha=0.2, linewidth=0, label="interval")]
    if len(series.groups) > 1:
        handles.append(Line2D([], [], color=_BACKGROUND, label="the others"))
    if (series.values["n"][shown] == 0).any():
        hollow = Line2D([], [], color=BLUE, marker="o", mfc="white", ms=4, ls="", label="no sample")
        handles.append(hollow)
    if series.is_forecast.any():
        handles.append(Line2D([], [], color=BLUE, linestyle=":", label="forecast"))
    return handles


def trends(
    source: Fit | pd.DataFrame, target: Any = None, *, by: By = None, areas: Any = None
) -> Figure:
    """Plot each area's estimates and intervals over the periods, with the other areas behind.

    Parameters
    ----------
    source : Fit or pandas.DataFrame
        A fit of several periods, or a table from its `Fit.estimates` or from `direct`.
    target, by
        As in `Fit.estimates`, when ``source`` is a fit.
    areas : list, optional
        The labels of those to show. By default all are shown, or if there are over 30, the six
        with the highest changes and the six with the lowest.

    Returns
    -------
    matplotlib.figure.Figure
        One panel an area.
    """
    table = table_of(source, target, by)
    series = _series(table)
    is_selection = areas is None and len(series.groups) > _MOST_PANELS
    if areas is not None:
        shown = _named_groups(series, areas)
    else:
        shown = _furthest_moved(series) if is_selection else np.arange(len(series.groups))

    columns = 3 if is_selection else min(math.ceil(math.sqrt(len(shown))), 5)
    rows = math.ceil(len(shown) / columns)
    width, height = (7, 4) if len(shown) == 1 else (9, 1.8 + 1.5 * rows)
    figure, grid = new_figure(width, height, rows, columns, sharey=True, squeeze=False)
    step = math.ceil(len(series.periods) / (_MOST_NAMED_PERIODS * (2 if columns == 1 else 1)))
    names = [short(text, 12) for text in series.periods[::step]]
    rotation = 30 if columns > 1 and max(map(len, names)) > 4 else 0
    for axes, group in zip(grid.flat, shown, strict=False):
        _draw_background(axes, series)
        _draw_group(axes, series, group)
        axes.set_xticks(series.times[::step], names, rotation=rotation, **LITERAL)
        margin = 0.04 * (np.ptp(series.times) or 1)
        axes.set_xlim(series.times[0] - margin, series.times[-1] + margin)
        axes.tick_params(labelsize=8)
        axes.yaxis.set_major_formatter(value_format(table))
    for axes in grid.flat[len(shown) :]:
        axes.remove()
    title = axis_title(table)
    if is_selection:
        title += f". The highest changes, and then the lowest, among {len(series.groups):,}"
    figure.suptitle(wrapped(title, 11 * width), size="medium", **LITERAL)
    figure.legend(
        handles=_legend(series, shown), loc="outside lower center", ncols=4, frameon=False
    )
    return figure
