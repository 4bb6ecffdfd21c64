"""A map of estimates."""

import os
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pymc_sae._runtime.figures import LITERAL, new_figure, short
from pymc_sae._runtime.text import choose, listing, notify, quoted
from pymc_sae.errors import DataError
from pymc_sae.estimation.grouping import By
from pymc_sae.estimation.table_record import stored_record
from pymc_sae.fitting import Fit
from pymc_sae.plots.tables import table_of, target_name, value_format
from pymc_sae.tables.compound import joined_labels
from pymc_sae.tables.labels import JOINT, LabelMatcher
from pymc_sae.tables.source import FrameSource


def read_shapes(shapes: Any) -> Any:
    """Give a GeoDataFrame, from one, from a file, or from GeoJSON as a dict."""
    if hasattr(shapes, "geometry") and hasattr(shapes, "total_bounds"):
        return shapes
    needs = "The 'maps' extra of pymc-sae installs geopandas."
    is_file = isinstance(shapes, str | os.PathLike)
    if not is_file and not (isinstance(shapes, dict) and "features" in shapes):
        raise DataError(f"shapes must be a GeoDataFrame, or a file of outlines. {needs}")
    try:
        import geopandas
    except ImportError:
        raise DataError(f"A map needs geopandas. {needs}") from None
    if not is_file:
        return geopandas.GeoDataFrame.from_features(shapes)
    if not (path := Path(shapes).expanduser()).exists():  # so that no address is ever fetched
        raise DataError(f"Cannot find the shapes file {quoted(os.fspath(shapes))}.")
    try:
        found = (geopandas.read_parquet if path.suffix == ".parquet" else geopandas.read_file)(path)
        if hasattr(found, "total_bounds"):
            return found
    except Exception as error:  # each of GDAL's drivers has errors of its own
        raise DataError(
            f"Cannot read outlines from {quoted(path.name)}: {quoted(str(error))}."
        ) from error
    raise DataError(f"The shapes file {quoted(path.name)} has no outlines.")


def choropleth(
    source: Fit | pd.DataFrame,
    shapes: Any,
    target: Any = "theta",
    *,
    by: By = None,
    on: str | None = None,
    column: str = "estimate",
    cmap: str = "viridis",
) -> Figure:
    """Map the estimates. This needs geopandas, which the ``maps`` extra installs.

    Parameters
    ----------
    source : Fit or pandas.DataFrame
        A fit, or a table from `Fit.estimates` or `direct`.
    shapes : geopandas.GeoDataFrame, str or path-like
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

    Returns
    -------
    matplotlib.figure.Figure
        The map, with a colour bar.
    """
    shapes = read_shapes(shapes)
    table = table_of(source, target, by)
    names = {str(name).lower(): name for name in table.select_dtypes("number")}
    values = table[column if column in names.values() else names[choose("column", column, names)]]
    if values.isna().all():
        raise DataError(
            f"The table has no {quoted(column)} to map. {stored_record(table).note}".strip()
        )
    key = on or str(table.index.name)
    plain = pd.DataFrame(shapes).reset_index(drop=shapes.index.name != key or key in shapes)
    own = FrameSource(plain, "the shapes")
    if own.has(key) or JOINT not in key:
        labels = plain[own.find(key)]
    else:  # the columns of a compound area
        codes, found = joined_labels(plain, list(map(own.find, key.split(JOINT))), own.title)
        labels = [found[code] for code in codes]
    matcher = LabelMatcher(table.index)
    positions = matcher.positions(labels, "the shapes")
    if (positions < 0).all():
        raise DataError(
            f"No label in the shapes ({listing(labels, 3)}) matches an area "
            f"({listing(table.index, 3)}). Name the right column with on=."
        )
    matcher.report("the shapes")
    if (unmapped := np.setdiff1d(np.arange(len(table)), positions)).size:
        notify(f"The shapes lack {listing(table.index[unmapped])}, so the map leaves them out.")

    shown = np.append(values.to_numpy(dtype=float), np.nan)[positions]
    figure, axes = new_figure(7.5, 5.5)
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
        linewidth=0.5 if len(shapes) < 300 else 0.1,
        missing_kwds={"color": "#eeeeee", "edgecolor": "#aaaaaa", "hatch": "///"},
    )
    title = (
        target_name(table) if column == "estimate" else f"{short(column)} of {target_name(table)}"
    )
    axes.set_title(title, **LITERAL)
    axes.set_axis_off()
    return figure
