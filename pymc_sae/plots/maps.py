"""A map of estimates."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pymc_sae._runtime.arguments import choose
from pymc_sae._runtime.present.figures import LITERAL, new_figure, short
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import By
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.fitting import Fit
from pymc_sae.plots.outlines import Outlines
from pymc_sae.plots.shape_files import read_layers
from pymc_sae.plots.tables import table_of, target_name, value_format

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
        The map, with a colour bar.
    """
    outlines = Outlines(read_layers(shapes), on, layer)
    return draw_map(table_of(source, target, by), outlines, column, cmap)


def draw_map(
    table: pd.DataFrame, outlines: Outlines, column: str = "estimate", cmap: str = "viridis"
) -> Figure:
    """Draw `choropleth` from its table."""
    numeric_columns = {str(name).lower(): name for name in table.select_dtypes("number")}
    if column in numeric_columns.values():
        values = table[column]
    else:
        values = table[numeric_columns[choose("column", column, numeric_columns)]]
    if values.isna().all():
        raise DataError(
            f"The table has no {quoted(column)} to map. {stored_record(table).note}".strip()
        )
    shapes, positions = outlines.matched(table.index)
    # An outline that is no area's has the position -1, and so gets the appended NaN.
    shown = np.append(values.to_numpy(dtype=float, na_value=np.nan), np.nan)[positions]
    shown[np.isinf(shown)] = np.nan
    figure, axes = new_figure(7.5, 5.5)
    linewidth = 0.5 if len(shapes) < 300 else 0.1
    if np.isnan(shown).all():
        notify(f"No area in the shapes has a value of {quoted(column)}, so the map is blank.")
        shapes.plot(ax=axes, linewidth=linewidth, **_BLANK)
    else:
        shapes.plot(
            column=shown,
            ax=axes,
            cmap=cmap,
            legend=True,
            legend_kwds={
                "shrink": 0.7,
                "format": value_format(table) if column == "estimate" else None,
            },
            edgecolor="white",
            linewidth=linewidth,
            missing_kwds=dict(_BLANK),
        )
    title = (
        target_name(table) if column == "estimate" else f"{short(column)} of {target_name(table)}"
    )
    axes.set_title(title, **LITERAL)
    axes.set_axis_off()
    return figure
