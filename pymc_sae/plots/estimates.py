"""Plots of an area-level model's direct estimates, against what the other areas predict."""

from typing import Any

import numpy as np

from pymc_sae._runtime.present.figures import BLUE, GREY, ORANGE, short
from pymc_sae.diagnostics.checks.area_residuals import outlying_area_table
from pymc_sae.plots.labelling import name_points
from pymc_sae.sampling.run import Run

_MOST_NAMED = 3
_NAMED_SCORE = 2.5  # about one ordinary area in a hundred lies further out
_MANY_POINTS = 500  # beyond which markers are small, and are not kept as vectors


def draw_area_residuals(axes: Any, run: Run) -> None:
    """Draw each standardised residual against its prediction, and name the furthest."""
    table = outlying_area_table(run)
    many = len(table) > _MANY_POINTS
    axes.axhline(0, color=GREY, linewidth=1)
    axes.scatter(
        table["expected"],
        table["standardised"],
        s=5 if many else 14,
        c=np.where(table["p_wide"] > 0.5, ORANGE, BLUE),
        linewidths=0,
        rasterized=many,
        zorder=3,
    )
    axes.set(
        title="Against the prediction",
        xlabel="value expected from the other areas",
        ylabel="standardised residual",
    )
    axes.locator_params(axis="x", nbins=5)
    sizes = table["standardised"].abs()
    furthest = table.loc[sizes[sizes > _NAMED_SCORE].nlargest(_MOST_NAMED).index]
    names = [short(label, 20) for label in furthest.index]
    name_points(axes, zip(furthest["expected"], furthest["standardised"], names, strict=True))
