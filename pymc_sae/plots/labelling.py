"""Naming points in a plot without collisions."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.text import Text

from pymc_sae._runtime.present.figures import GREY, LITERAL

_STEPS = (8, -12, 22, -26, 36, -40, 50, -54)  # in points, upward


def name_points(axes: Any, points: Iterable[tuple[float, float, str]]) -> None:
    """Put each name inside the axes and clear of the others, over as few marks as it can."""
    axes.figure.draw_without_rendering()
    frame = axes.get_window_extent()
    taken: list[Any] = []
    marks = np.concatenate(
        [axes.transData.transform(own.get_offsets()) for own in axes.collections]
    )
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
        free = {}
        for step in _STEPS:
            label.xyann = 8 * inward, step
            label.get_window_extent()  # moves it; this extent would include the line
            box = Text.get_window_extent(label).padded(3)
            if frame.y0 <= box.y0 and box.y1 <= frame.y1 and not box.count_overlaps(taken):
                free[step] = box
        if not free:
            label.remove()
            continue
        step = min(free, key=lambda own: free[own].count_contains(marks))
        label.xyann = 8 * inward, step
        taken.append(free[step])
