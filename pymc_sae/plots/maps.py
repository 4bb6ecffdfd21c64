"""Maps of estimates, and of their changes."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from matplotlib.cm import ScalarMappable
from matplotlib.colors import Normalize
from matplotlib.figure import Figure

from pymc_sae._runtime.arguments import choose
from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae._runtime.present.figures import LITERAL, new_figure, short
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import By
from pymc_sae.estimation.results.flags import USUAL_CAUTION, USUAL_SUPPRESS, FlagRule
from pymc_sae.estimation.results.record import stored_record
from pymc_sae.estimation.results.summaries import holds_changes
from pymc_sae.fitting import Fit
from pymc_sae.plots.map_marks import Marks, draw_marks, key_to_marks
from pymc_sae.plots.map_panels import map_panels
from pymc_sae.plots.tables import table_of, target_name, value_format, wrapped
from pymc_sae.tables.shapes.outlines import Outlines
from pymc_sae.tables.shapes.shape_files import read_layers

_BLANK = {"color": "#eeeeee", "edgecolor": "#aaaaaa", "hatch": "///"}
_DIVERGING = "PuOr_r"  # white at 0, and neither end says good or bad
_TITLE_LINE = 64  # characters


class Panel(NamedTuple):
    """One map of a figure."""

    axes: Any
    rows: Ints  # each outline's row of the table, or -1


class DrawnMap(NamedTuple):
    """A figure, with what is where on it."""

    figure: Figure
    shapes: Any
    panels: list[Panel]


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
    rule: str | None = "cv",
    caution: float = USUAL_CAUTION,
    suppress: float = USUAL_SUPPRESS,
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
    rule, caution, suppress
        As in `publication_flags`, for the areas to cross out as suppressed. A rule of None leaves
        the map without any marks.

    Returns
    -------
    matplotlib.figure.Figure
        The map, with a colour bar, and a ring on each area that has no sample. A table by district
        and sex gets a map for each sex.
    """
    outlines = Outlines(read_layers(shapes), on, layer)
    flag_rule = None if rule is None else FlagRule.checked(rule, caution, suppress)
    table = table_of(source, target, by)
    none = np.zeros(len(table), bool)
    marks = Marks(none, none)
    if flag_rule is not None and not holds_changes(table):
        marks = marks_of(table, (flag_rule.flags(table) == "suppress").to_numpy(bool))
    return draw_map(table, outlines, marks, column, cmap).figure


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
    changes = table_of(source, target, by)
    return draw_map(changes, outlines, marks_of(changes, np.zeros(len(changes), bool))).figure


def marks_of(table: pd.DataFrame, is_suppressed: Bools, are_withheld: bool = False) -> Marks:
    """Say which rows to mark. One that has no value is blank, unless its value is withheld."""
    is_on_map = table["estimate"].notna().to_numpy() | (is_suppressed & are_withheld)
    is_unsampled = (table["n"] == 0).to_numpy(bool, na_value=False)
    clear = table["clear"].to_numpy(bool, na_value=False) if holds_changes(table) else None
    return Marks(is_suppressed & is_on_map, is_unsampled & is_on_map, clear, are_withheld)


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
    marks: Marks,
    column: str = "estimate",
    cmap: str | None = None,
    label_of: Callable[[str], str] = str,
) -> DrawnMap:
    """Draw one target's table. The colours of changes centre on 0."""
    values = _mapped_values(table, column)
    is_of_changes = marks.clear is not None and column == "estimate"
    cmap = cmap or (_DIVERGING if is_of_changes else "viridis")
    layout = map_panels(table.index, outlines, label_of)
    shapes, positions = outlines.matched(layout.places)
    # An outline that is no place's, and a place with no row, have -1 and get the appended NaN.
    rows = np.array([np.append(of_place, -1)[positions] for of_place in layout.rows.values()])
    shown = np.append(values, np.nan)[rows]

    figure, panels = _map_figure(len(shown))
    scale = Normalize(0, 1)
    if np.isnan(shown).all():
        notify(f"No area in the shapes has a value of {quoted(column)}, so the map is blank.")
    else:
        scale = _colour_scale(shown, is_centred=is_of_changes)
        bar_format = value_format(table) if column == "estimate" else None
        figure.colorbar(ScalarMappable(scale, cmap), ax=panels, shrink=0.7, format=bar_format)
    edge = "#bbbbbb" if is_of_changes else "white"  # the first shows an area that is white
    for axes, panel_title, of_shape, painted in zip(panels, layout.rows, rows, shown, strict=True):
        _draw_panel(axes, shapes, painted, cmap, scale, edge)
        colours = ScalarMappable(scale, cmap).to_rgba(painted)
        draw_marks(axes, shapes, marks.of_shapes(of_shape), colours)
        axes.set_title(short(panel_title), size=10, **LITERAL)

    name = target_name(table)
    title = name if column == "estimate" else f"{short(column)} of {name}"
    if len(panels) == 1:
        panels[0].set_title(wrapped(title, _TITLE_LINE), **LITERAL)
    else:
        figure.suptitle(wrapped(title, _TITLE_LINE), **LITERAL)
    ci_prob = stored_record(table).ci_prob
    key = key_to_marks(marks, f"{100 * ci_prob:g}% interval" if ci_prob else "interval")
    if key:
        figure.legend(handles=key, loc="outside lower center", frameon=False, ncols=2)
    return DrawnMap(figure, shapes, list(map(Panel, panels, rows)))
