"""Maps of estimates, and of their changes."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pymc_sae._runtime.arguments import choose
from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae._runtime.present.figures import LITERAL, new_figure, short
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import By
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.estimation.results.summaries import holds_changes
from pymc_sae.fitting import Fit
from pymc_sae.plots.map_panels import map_panels
from pymc_sae.plots.tables import table_of, target_name, value_format
from pymc_sae.tables.shapes.outlines import Outlines
from pymc_sae.tables.shapes.shape_files import read_layers

_BLANK = {"color": "#eeeeee", "edgecolor": "#aaaaaa", "hatch": "///"}
_DOT: dict[str, Any] = {"marker": "o", "mfc": "black", "mec": "white", "mew": 0.5, "ls": ""}
_DIVERGING = "PuOr_r"  # white at 0, and neither end says good or bad


def choropleth(
    source: Fit | pd.DataFrame,
    shapes: Any,
    target: Any = "theta",
    *,
    by: By = None,
    on: str | None = None,
    column: str = "estimate",
    cmap: str = "viridis",
    layer: str | None = None,
) -> Figure:
    """Map the estimates. This needs geopandas, which the ``maps`` extra installs.

    Parameters
    ----------
    source : Fit or pandas.DataFrame
        A fit, or a table from `Fit.estimates` or `direct`.
    shapes : geopandas.GeoDataFrame, GeoSeries, dict, str or path-like
        The areas' outlines, or a file of them such as GeoJSON or a shapefile. They are matched by
        label, and those with no estimate are hatched.
    target, by
        As in `Fit.estimates`, when ``source`` is a fit.
    on : str, optional
        The column of ``shapes`` with the labels. By default, the one named as the areas are.
    column : str
        The column of the estimates to show, such as ``"cv"``.
    cmap : str
        A matplotlib colour map.
    layer : str, optional
        Which layer of a file that has several. By default, the one that has exactly these areas.

    Returns
    -------
    matplotlib.figure.Figure
        The map, with a colour bar. A table by district and sex gets a map for each sex.
    """
    outlines = Outlines(read_layers(shapes), on, layer)
    return draw_map(table_of(source, target, by), outlines, column, cmap)


def change_map(
    source: Fit | pd.DataFrame,
    shapes: Any,
    target: Any = None,
    *,
    start: Any = None,
    end: Any = None,
    relative: bool = False,
    by: By = None,
    on: str | None = None,
    layer: str | None = None,
) -> Figure:
    """Map the changes between two periods, with a dot on those that are clear.

    Parameters
    ----------
    source : Fit or pandas.DataFrame
        A fit of several periods, or a table from `Fit.changes`.
    shapes, on, layer
        As in `choropleth`.
    target, start, end, relative, by
        As in `Fit.changes`, when ``source`` is a fit.

    Returns
    -------
    matplotlib.figure.Figure
        The map, in orange for a rise and purple for a fall.
    """
    outlines = Outlines(read_layers(shapes), on, layer)
    if isinstance(source, Fit):
        source = source.changes(target, start=start, end=end, relative=relative, by=by)
    elif not holds_changes(source):
        raise DataError("change_map needs a fit, or a table from Fit.changes.")
    elif start is not None or end is not None or relative:
        raise DataError("A table already has its periods. Give start, end and relative to changes.")
    return draw_change_map(table_of(source, target, by), outlines)


def draw_change_map(changes: pd.DataFrame, outlines: Outlines) -> Figure:
    """Draw `change_map` from its table."""
    is_clear = changes["clear"].to_numpy(bool)
    figure = draw_map(changes, outlines, cmap=_DIVERGING, dotted=is_clear)
    ci_prob = stored_record(changes).ci_prob
    interval = f"{100 * ci_prob:g}% interval" if ci_prob else "interval"
    label = f"clear: its {interval} leaves out 0 ({is_clear.sum():,} of {len(changes):,})"
    key = Line2D([], [], markersize=6, label=label, **_DOT)
    figure.legend(handles=[key], loc="outside lower center", frameon=False)
    return figure


def _mapped_values(table: pd.DataFrame, column: str) -> Floats:
    """Return a column's values, with NaN for those that no colour can show."""
    numeric_columns = {str(name).lower(): name for name in table.select_dtypes("number")}
    if column in numeric_columns.values():
        values = table[column]
    else:
        values = table[numeric_columns[choose("column", column, numeric_columns)]]
    if values.isna().all():
        raise DataError(
            f"The table has no {quoted(column)} to map. {stored_record(table).note}".strip()
        )
    numbers = values.to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isinf(numbers), np.nan, numbers)


def _colour_scale(values: Floats, is_centred: bool) -> Normalize:
    if not is_centred:
        return Normalize(np.nanmin(values), np.nanmax(values))
    largest = np.nanmax(np.abs(values)) or 1.0
    return Normalize(-largest, largest)


def _draw_dots(axes: Any, shapes: Any, is_dotted: Bools) -> None:
    """Mark some areas. A border would not do, since its two sides look alike."""
    inside = shapes[is_dotted].representative_point()
    axes.plot(inside.x, inside.y, markersize=np.clip(50 / np.sqrt(len(shapes)), 2, 6), **_DOT)


def _draw_panel(
    axes: Any, shapes: Any, values: Floats, cmap: str, scale: Normalize, edge: str
) -> None:
    linewidth = 0.5 if len(shapes) < 300 else 0.1
    if np.isnan(values).all():
        shapes.plot(ax=axes, linewidth=linewidth, **_BLANK)
        return
    shapes.plot(
        column=values,
        ax=axes,
        cmap=cmap,
        norm=scale,
        edgecolor=edge,
        linewidth=linewidth,
        missing_kwds=dict(_BLANK),
    )


def _map_figure(n_panels: int) -> tuple[Figure, list[Any]]:
    """Make a figure with so many panels, none of which has axes."""
    columns = math.ceil(math.sqrt(n_panels))
    rows = math.ceil(n_panels / columns)
    width, height = (7.5, 5.5) if n_panels == 1 else (9, 0.6 + 6.6 * rows / columns)
    figure, grid = new_figure(width, height, rows, columns, squeeze=False)
    for axes in grid.flat:
        axes.set_axis_off()
    return figure, list(grid.flat[:n_panels])


def draw_map(
    table: pd.DataFrame,
    outlines: Outlines,
    column: str = "estimate",
    cmap: str = "viridis",
    dotted: Bools | None = None,
) -> Figure:
    """Draw `choropleth` from its table. With rows to be ``dotted``, the colours centre on 0."""
    values = _mapped_values(table, column)
    layout = map_panels(table.index, outlines)
    shapes, positions = outlines.matched(layout.places)
    # An outline that is no place's, and a place with no row, have -1 and get the appended NaN.
    rows = np.array([np.append(of_place, -1)[positions] for of_place in layout.rows.values()])
    shown = np.append(values, np.nan)[rows]

    figure, panels = _map_figure(len(shown))
    scale = Normalize()
    if np.isnan(shown).all():
        notify(f"No area in the shapes has a value of {quoted(column)}, so the map is blank.")
    else:
        scale = _colour_scale(shown, is_centred=dotted is not None)
        bar_format = value_format(table) if column == "estimate" else None
        figure.colorbar(ScalarMappable(scale, cmap), ax=panels, shrink=0.7, format=bar_format)
    edge = "white" if dotted is None else "#bbbbbb"  # which shows an area that is white
    for axes, panel_title, of_shape in zip(panels, layout.rows, rows, strict=True):
        _draw_panel(axes, shapes, np.append(values, np.nan)[of_shape], cmap, scale, edge)
        if dotted is not None:
            _draw_dots(axes, shapes, np.append(dotted, False)[of_shape])
        axes.set_title(short(panel_title), size=10, **LITERAL)

    name = target_name(table)
    title = name if column == "estimate" else f"{short(column)} of {name}"
    if len(panels) == 1:
        panels[0].set_title(title, **LITERAL)
    else:
        figure.suptitle(title, **LITERAL)
    return figure
