"""Making figures in one style, with users' text kept as text."""

from collections.abc import Iterable
from typing import TYPE_CHECKING, Any

from pymc_sae._runtime.present.text import without_controls

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# Okabe and Ito's colours, which stay distinct under colour blindness.
BLUE = "#0072b2"
ORANGE = "#d55e00"
GREEN = "#009e73"
PURPLE = "#cc79a7"
YELLOW = "#e69f00"
GREY = "#777777"
COLOURS = (BLUE, ORANGE, GREEN, PURPLE, YELLOW, GREY)
LITERAL: dict[str, Any] = {"parse_math": False}  # else "$x$" is typeset, and "$^$" raises


def new_figure(
    width: float, height: float, rows: int = 1, columns: int = 1, **sharing: Any
) -> tuple["Figure", Any]:
    """Make a figure and its axes."""
    import matplotlib.pyplot as plt

    from pymc_sae._runtime.present.fonts import AnyScriptFigure

    figure, axes = plt.subplots(
        rows,
        columns,
        figsize=(width, height),
        layout="constrained",
        FigureClass=AnyScriptFigure,
        **sharing,
    )
    for panel in figure.axes:
        panel.spines[["top", "right"]].set_visible(False)
    if "inline" in plt.get_backend():
        plt.close(figure)  # else a notebook shows a returned figure twice
    return figure, axes


def short(label: Any, most: int = 32) -> str:
    """Fit a label on one line of a plot."""
    text = without_controls(" ".join(str(label).split()))
    return text if len(text) <= most else text[: most - 1] + "…"


def literal_legend(
    owner: Any, handles: Iterable[Any], labels: Iterable[Any], **options: Any
) -> None:
    """Add a legend whose labels are shown as they are."""
    legend = owner.legend(
        list(handles), [short(label) for label in labels], frameon=False, **options
    )
    for text in legend.get_texts():
        text.set(**LITERAL)
