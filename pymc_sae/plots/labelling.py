"""Naming points in a plot without collisions."""

from collections.abc import Iterable
from typing import Any

import numpy as np
from matplotlib.text import Text

from pymc_sae._runtime.present.figures import GREY, LITERAL
from pymc_sae._runtime.present.fonts import add_fallback_fonts, without_glyph_warnings

# A name's offset from its point, in points: toward the middle, and the heights to try.
_SIDEWAYS_OFFSET = 8
_UPWARD_OFFSETS = (8, -12, 22, -26, 36, -40, 50, -54)


@without_glyph_warnings()
def name_points(axes: Any, points: Iterable[tuple[float, float, str]]) -> None:
    """Put each name inside the axes and clear of the others, over as few marks as it can."""
    axes.figure.draw_without_rendering()
    frame = axes.get_window_extent()
    taken_boxes: list[Any] = []
    marks = np.concatenate(
        [axes.transData.transform(collection.get_offsets()) for collection in axes.collections]
    )
    for x, y, text in points:
        is_on_right = axes.transData.transform((x, y))[0] > frame.x0 + frame.width / 2
        sideways = -_SIDEWAYS_OFFSET if is_on_right else _SIDEWAYS_OFFSET
        label = axes.annotate(
            text,
            (x, y),
            (0, 0),
            textcoords="offset points",
            ha="right" if is_on_right else "left",
            size=8,
            arrowprops={"arrowstyle": "-", "color": GREY, "linewidth": 0.6},
            in_layout=False,
            **LITERAL,
        )
        add_fallback_fonts(label)  # before it is measured
        free_boxes = {}
        for upward in _UPWARD_OFFSETS:
            label.xyann = sideways, upward
            label.get_window_extent()  # moves it; this extent would include the line
            box = Text.get_window_extent(label).padded(3)
            if frame.y0 <= box.y0 and box.y1 <= frame.y1 and not box.count_overlaps(taken_boxes):
                free_boxes[upward] = box
        if not free_boxes:
            label.remove()
            continue
        upward = min(free_boxes, key=lambda offset: free_boxes[offset].count_contains(marks))
        label.xyann = sideways, upward
        taken_boxes.append(free_boxes[upward])
