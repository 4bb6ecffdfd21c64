"""A map for the page: its picture, under unseen outlines that answer the pointer."""

import unicodedata
from collections.abc import Sequence
from typing import Any

import numpy as np

from pymc_sae.plots.maps import DrawnMap, Panel
from pymc_sae.report.numbers import picture

_UNITS_AN_INCH = 200  # of the overlay, whose coordinates are whole numbers
_TOLERANCE = 1.5  # in those units: detail that is finer than a pointer is left out
_POINT_RADIUS = 8


def read_out(name: str, figures: str) -> str:
    """Join an area's name and figures, which a name that runs from the right must not reorder."""
    if any(unicodedata.bidirectional(letter) in ("R", "AL") for letter in name):
        name = f"\N{FIRST STRONG ISOLATE}{name}\N{POP DIRECTIONAL ISOLATE}"
    return f"{name}: {figures}"


def _path(outline: Any) -> str:
    """Write the rings of an outline, which is in the overlay's units, as an SVG path."""
    import shapely

    if outline.area == 0:  # a point or a line
        outline = outline.buffer(_POINT_RADIUS)
    polygons = shapely.get_parts(shapely.get_parts(outline.simplify(_TOLERANCE)))
    pieces = []
    for ring in shapely.get_rings(polygons):
        points = np.round(shapely.get_coordinates(ring)[:-1]).astype(int)
        steps = np.diff(points, axis=0, prepend=0)
        first, *others = (f"{across},{down}" for across, down in steps)
        pieces.append(f"M{first}l{' '.join(others)}z")
    return "".join(pieces)


def _areas(drawn: DrawnMap, panel: Panel, texts: Sequence[str]) -> list[dict[str, str]]:
    import shapely

    width, height = _UNITS_AN_INCH * drawn.figure.get_size_inches()
    to_figure = panel.axes.transData + drawn.figure.transFigure.inverted()

    def to_overlay(points: Any) -> Any:
        return to_figure.transform(points) * (width, -height) + (0, height)

    outlines = shapely.transform(drawn.shapes.geometry.to_numpy(), to_overlay)
    # The last is on top, so small areas come after any that surround them.
    largest_first = np.argsort(-shapely.area(outlines), kind="stable")
    return [
        {"path": _path(outlines[k]), "text": texts[panel.rows[k]]}
        for k in largest_first
        if panel.rows[k] >= 0
    ]


def map_picture(drawn: DrawnMap, caption: str, texts: Sequence[str]) -> dict[str, Any]:
    """Turn a map into what the template needs. ``texts`` has the words for each of its rows."""
    result = picture(drawn.figure, caption)  # first, since drawing settles where the panels are
    width, height = _UNITS_AN_INCH * drawn.figure.get_size_inches()
    areas = [area for panel in drawn.panels for area in _areas(drawn, panel, texts)]
    return result | {"view": f"0 0 {width:.0f} {height:.0f}", "areas": areas}
