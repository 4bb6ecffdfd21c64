"""Plots of how well a model describes a yes or no, categories or a count."""

import math
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator, PercentFormatter

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.figures import BLUE, GREY, LITERAL, new_figure, short
from pymc_sae.diagnostics.summaries.calibration import calibration_tables
from pymc_sae.diagnostics.summaries.count_frequencies import frequency_table
from pymc_sae.fitting import Fit
from pymc_sae.plots.suiting import unsuited
from pymc_sae.sampling.run import require_fit

_MOST_COLUMNS = 3
_LONGEST_LEVEL_NAME = 3  # characters; longer names of classes are turned on their side
_ROOT_TICKS = 7


def _calibration_panel(axes: Any, table: pd.DataFrame) -> None:
    chance = table["chance"]
    top = min(1.08 * table.to_numpy().max(), 1.02)
    axes.plot([0, top], [0, top], color=GREY, linewidth=1)
    axes.vlines(
        chance,
        table["lower"],
        table["upper"],
        color=GREY,
        alpha=0.35,
        linewidth=5,
        label="95% of the model's replicates",
    )
    axes.scatter(chance, table["observed"], s=22, color=BLUE, zorder=3, label="the sample")
    axes.set(xlabel="fitted chance", ylabel="observed share", xlim=(0, top), ylim=(-top / 50, top))
    for axis in (axes.xaxis, axes.yaxis):
        axis.set_major_locator(MaxNLocator(5, steps=[1, 2, 5, 10]))
        axis.set_major_formatter(PercentFormatter(1, decimals=0 if top > 0.05 else None))


def calibration(fit: Fit) -> Figure:
    """Plot how often an answer is given against its fitted chance. The two should agree.

    The sampled units are put in up to ten bands by their fitted chance. Each band's point should
    lie within the bar that holds 95% of the model's replicates.

    Parameters
    ----------
    fit : Fit
        A logistic model of two values, a model of categories, or one with `terms.Zeros`.

    Returns
    -------
    matplotlib.figure.Figure
        One panel, or one a category. With `terms.Zeros`, the answer is a response above 0.
    """
    run = require_fit(fit)
    if run.structure.binary_part is None and not run.family.is_categorical:
        raise unsuited(run, "calibration", "a logistic model of two values, categories or zeros")
    tables = calibration_tables(run)
    columns = min(len(tables), _MOST_COLUMNS)
    rows = math.ceil(len(tables) / columns)
    figure, panels = new_figure(1.8 + 2.8 * columns, 1.2 + 2.8 * rows, rows, columns, squeeze=False)
    for axes, (answer, table) in zip(panels.flat, tables.items(), strict=False):
        _calibration_panel(axes, table)
        axes.set_title(short(answer), **LITERAL)
    for axes in panels.flat[len(tables) :]:
        axes.remove()
    handles, labels = panels.flat[0].get_legend_handles_labels()
    figure.legend(handles, labels, loc="outside lower center", ncols=2, frameon=False)
    return figure


def _root(heights: Floats) -> Floats:
    return np.sqrt(np.maximum(heights, 0))


def _use_root_scale(axes: Any, top: float) -> None:
    """Put the frequencies on the scale on which each has about the same sampling error."""
    axes.set_yscale("function", functions=(_root, np.square))
    evenly_spaced = np.linspace(0, np.sqrt(top), _ROOT_TICKS) ** 2
    ticks = sorted({round(float(f"{height:.1g}")) for height in evenly_spaced})
    axes.set_yticks(ticks, [f"{tick:,}" for tick in ticks])
    axes.set_ylim(0, top)


def count_frequencies(fit: Fit) -> Figure:
    """Plot how many sampled units have a count of 0, 1, 2 and so on, beside the model's replicates.

    A bar that ends outside its range shows too many or too few zeros, or the wrong dispersion.

    Parameters
    ----------
    fit : Fit
        A model of a count.

    Returns
    -------
    matplotlib.figure.Figure
        With the frequencies on a square-root scale. Large counts are grouped.
    """
    run = require_fit(fit)
    if not run.family.is_count:
        raise unsuited(run, "count_frequencies", "a model of a count")
    table = frequency_table(run)
    positions = np.arange(len(table))
    figure, axes = new_figure(7.5, 4.2)
    bars = axes.bar(positions, table["observed"], color=GREY, alpha=0.35)
    ranges = axes.vlines(positions, table["lower"], table["upper"], color=BLUE, linewidth=1.4)
    means = axes.scatter(positions, table["expected"], s=18, color=BLUE, zorder=3)
    _use_root_scale(axes, 1.08 * table.to_numpy().max())
    has_long_names = max(map(len, table.index)) > _LONGEST_LEVEL_NAME
    axes.set_xticks(positions, table.index, size=8.5, rotation=90 if has_long_names else 0)
    axes.set_xlabel(short(run.data.origin.label(run.data.response.column)), **LITERAL)
    weighted = "weighted " if run.structure.weighted else ""
    axes.set_ylabel(f"{weighted}sampled units (square-root scale)")
    labels = ["the sample", "the model's replicates: mean and 95% range"]
    handles: list[Any] = [bars, (ranges, means)]
    figure.legend(handles, labels, loc="outside upper center", ncols=2, frameon=False)
    return figure
