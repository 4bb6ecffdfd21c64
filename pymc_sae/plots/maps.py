"""A map of estimates."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from pymc_sae._runtime.arguments import choose
from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.figures import LITERAL, new_figure, short
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import By
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.fitting import Fit
from pymc_sae.plots.map_panels import map_panels
from pymc_sae.plots.tables import table_of, target_name, value_format
from pymc_sae.tables.shapes.outlines import Outlines
from pymc_sae.tables.shapes.shape_files import read_layers

_BLANK = {"color": "#eeeeee", "edgecolor": "#aaaaaa", "hatch": "///"}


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


def _draw_panel(axes: Any, shapes: Any, values: Floats, cmap: str, scale: Normalize) -> None:
    linewidth = 0.5 if len(shapes) < 300 else 0.1
    if np.isnan(values).all():
        shapes.plot(ax=axes, linewidth=linewidth, **_BLANK)
        return
    shapes.plot(
        column=values,
        ax=axes,
        cmap=cmap,
        norm=scale,
        edgecolor="white",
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
    table: pd.DataFrame, outlines: Outlines, column: str = "estimate", cmap: str = "viridis"
) -> Figure:
    """Draw `choropleth` from its table."""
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
        scale = Normalize(np.nanmin(shown), np.nanmax(shown))
        bar_format = value_format(table) if column == "estimate" else None
        figure.colorbar(ScalarMappable(scale, cmap), ax=panels, shrink=0.7, format=bar_format)
    for axes, panel_title, panel_values in zip(panels, layout.rows, shown, strict=True):
        _draw_panel(axes, shapes, panel_values, cmap, scale)
        axes.set_title(short(panel_title), size=10, **LITERAL)

    name = target_name(table)
    title = name if column == "estimate" else f"{short(column)} of {name}"
    if len(panels) == 1:
        panels[0].set_title(title, **LITERAL)
    else:
        figure.suptitle(title, **LITERAL)
    return figure
