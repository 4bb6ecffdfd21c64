"""Naming points in a plot without collisions."""

from collections.abc import Iterable
from typing import Any

from matplotlib.text import Text

from pymc_sae._runtime.figures import GREY, LITERAL

_STEPS = (8, -12, 22, -26, 36, -40, 50, -54)  # in points, upward


def name_points(axes: Any, points: Iterable[tuple[float, float, str]]) -> None:
    """Put each name in the nearest place that is inside the axes and clear of the other names."""
    axes.figure.draw_without_rendering()
    frame = axes.get_window_extent()
    taken: list[Any] = []
    for x, y, text in points:
        inward = -1 if axes.transData.transform((x, y))[0] > frame.x0 + frame.width / 2 else 1
        label = axes.annotate(
            text,
            (x, y),
            (0, 0),
            textcoords="offset points",
            ha="left" if inward > 0 else "right",
            size=8,
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.6},
            in_layout=False,
            **LITERAL,
        )
        for step in _STEPS:
            label.xyann = 8 * inward, step
            label.update_positions(axes.figure.canvas.get_renderer())
            box = Text.get_window_extent(label).padded(2)
            if frame.y0 <= box.y0 and box.y1 <= frame.y1 and not box.count_overlaps(taken):
                taken.append(box)
                break
        else:
            label.remove()
