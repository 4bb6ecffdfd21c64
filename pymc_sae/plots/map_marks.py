"""Marks on a map: the areas that are suppressed, have no sample, or have clearly changed."""

from typing import Any, NamedTuple

import numpy as np
from matplotlib.lines import Line2D
from matplotlib.patches import Patch

from pymc_sae._runtime.arrays import Bools, Floats, Ints

_DOT: dict[str, Any] = {"marker": "o", "mfc": "black", "mec": "white", "mew": 0.5, "ls": ""}
_RING: dict[str, Any] = {"marker": "o", "mfc": "white", "mec": "black", "mew": 0.8, "ls": ""}
_CROSSES: dict[str, Any] = {"hatch": "xxx", "linewidth": 0.5}
_DARK = "#333333"
_LUMINANCE = np.array([0.299, 0.587, 0.114])  # of red, green and blue


class Marks(NamedTuple):
    """Which of a table's rows get each mark."""

    suppressed: Bools
    unsampled: Bools
    clear: Bools | None = None  # of changes
    are_withheld: bool = False  # the suppressed rows have no values

    def of_shapes(self, rows: Ints) -> "Marks":
        """Take each outline's row. One that has -1 gets no mark."""

        def taken(flags: Bools) -> Bools:
            return np.append(flags, False)[rows]

        clear = None if self.clear is None else taken(self.clear)
        return Marks(taken(self.suppressed), taken(self.unsampled), clear, self.are_withheld)


def _draw_points(axes: Any, shapes: Any, size: float, style: dict[str, Any]) -> None:
    """Mark some areas. A border would not do, since its two sides look alike."""
    inside = shapes.representative_point()
    axes.plot(inside.x, inside.y, markersize=size, **style)


def draw_marks(axes: Any, shapes: Any, marks: Marks, colours: Floats) -> None:
    """Mark some outlines, which have these colours as rows of red, green, blue and opacity."""
    is_dark = (colours[:, :3] @ _LUMINANCE < 0.5) & (colours[:, 3] > 0)
    for colour, is_marked in (("white", is_dark), (_DARK, ~is_dark)):
        if (is_marked & marks.suppressed).any():
            crossed = shapes[is_marked & marks.suppressed]
            crossed.plot(ax=axes, facecolor="none", edgecolor=colour, **_CROSSES)
    size = float(np.clip(50 / np.sqrt(len(shapes)), 2, 6))
    if marks.unsampled.any():
        _draw_points(axes, shapes[marks.unsampled], 1.4 * size, _RING)
    if marks.clear is not None:
        _draw_points(axes, shapes[marks.clear], size, _DOT)


def key_to_marks(marks: Marks, interval: str) -> list[Any]:
    """Make the legend's handles, for those marks that the map has."""
    handles: list[Any] = []
    if marks.clear is not None:
        label = (
            f"clear: its {interval} leaves out 0 ({marks.clear.sum():,} of {len(marks.clear):,})"
        )
        handles.append(Line2D([], [], markersize=6, label=label, **_DOT))
    if marks.suppressed.any():
        label = "suppressed, and withheld" if marks.are_withheld else "suppressed"
        handles.append(Patch(facecolor="white", edgecolor=_DARK, label=label, **_CROSSES))
    if marks.unsampled.any():
        handles.append(Line2D([], [], markersize=7, label="no sample", **_RING))
    return handles
