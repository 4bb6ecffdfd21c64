"""Plots of a simulation study."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from pymc_sae._runtime.arguments import choose
from pymc_sae._runtime.present.figures import (
    COLOURS,
    GREY,
    LITERAL,
    literal_legend,
    new_figure,
    short,
)
from pymc_sae.simulation.scoring import Study

_IDEALS = {"bias": 0.0, "variance_bias": 0.0, "noncoverage90": 0.1, "noncoverage95": 0.05}
_MARKERS = "ox+s"
_MOST_LARGE_MARKS = 200


def _draw_model(axes: Any, values: pd.Series, series: int) -> Any:
    """Draw one model's measure in each area, and its mean. Return a handle for the legend."""
    colour = COLOURS[series % len(COLOURS)]
    marker = _MARKERS[series % len(_MARKERS)]
    size = 4 if len(values) <= _MOST_LARGE_MARKS else 1.5
    areas = np.arange(1, len(values) + 1)
    (handle,) = axes.plot(areas, values, marker, color=colour, markersize=size, fillstyle="none")
    axes.axhline(values.mean(), color=colour, linewidth=1)
    return handle


def study_measures(
    study: Study, measures: Sequence[str] = ("bias", "mse"), *, only: Sequence[str] | None = None
) -> Figure:
    """Plot a study's measures for each area, as in the paper's Figures 3 to 6.

    Parameters
    ----------
    study : Study
        From `simulation.model_based` or `simulation.design_based`.
    measures : sequence of str
        Columns of ``study.by_area``, one to each column of panels.
    only : sequence of str, optional
        The scenarios or formulas to show, one to each row of panels. By default all.

    Returns
    -------
    matplotlib.figure.Figure
        A solid line marks each model's mean over areas, and a dashed line the ideal.
    """
    table = study.by_area
    if isinstance(measures, str):
        measures = [measures]
    measures = [choose("measures", measure, list(table)) for measure in measures]
    all_cases = {str(case).lower(): case for case in table.index.unique(0)}
    if only is None:
        cases = list(all_cases.values())
    else:
        cases = [all_cases[choose("only", case, all_cases)] for case in only]
    models = list(table.index.unique(1))
    handles = {}
    figure, panels = new_figure(
        0.6 + 3.6 * len(measures),
        1 + 1.9 * len(cases),
        len(cases),
        len(measures),
        squeeze=False,
        sharex=True,
    )
    for row, case in zip(panels, cases, strict=True):
        for axes, measure in zip(row, measures, strict=True):
            for model, values in table.loc[[case], measure].groupby(level=1, sort=False):
                handles[model] = _draw_model(axes, values, models.index(model))
            if measure in _IDEALS:
                axes.axhline(_IDEALS[measure], color=GREY, linestyle="--", linewidth=1)
        row[0].set_ylabel(short(case, 24), **LITERAL)
    for top, bottom, measure in zip(panels[0], panels[-1], measures, strict=True):
        top.set_title(measure)
        bottom.set_xlabel("area")
    literal_legend(
        figure, handles.values(), handles, loc="outside upper center", ncols=len(handles)
    )
    return figure
