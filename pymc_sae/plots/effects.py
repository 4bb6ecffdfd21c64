"""What each term does."""

import math
import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from pymc_sae._runtime.arguments import probability
from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.figures import BLUE, GREY, LITERAL, new_figure, short
from pymc_sae.fitting import Fit
from pymc_sae.sampling.run import Run, require_fit
from pymc_sae.structure.blocks import Block, Curve, Indexed
from pymc_sae.structure.model import Part

_MOST_NAMED = 14
_MOST_COLUMNS = 3
_DRAWS = 1000
_TITLE_LINE = 36  # characters


def _draw_curve(
    axes: Any, run: Run, part: Part, curve: Curve, coefficients: Floats, quantiles: list[float]
) -> str:
    """Draw a smooth's centred curve, with its band. Return the name of what it is a curve in."""
    heights = coefficients @ curve.columns.T
    title = curve.title
    formula = part.mean.dense[0]
    if curve.position < formula.size:  # with the formula's straight line, which it bends
        slope = run.draws.flat(formula.name)[:, curve.position, None]
        heights = heights + slope * curve.along
        title = formula.labels[curve.position]
    heights = heights - heights.mean(axis=1, keepdims=True)
    lower, median, upper = np.quantile(heights, quantiles, axis=0)
    axes.fill_between(curve.along, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
    axes.plot(curve.along, median, color=BLUE)
    return title


def _draw_ranked(axes: Any, values: Floats, quantiles: list[float], noun: str) -> None:
    """Draw many effects in order of size, without their labels."""
    lower, median, upper = np.quantile(values, quantiles, axis=0)
    order = np.argsort(median)
    ranks = np.arange(1, len(median) + 1)
    axes.fill_between(ranks, lower[order], upper[order], color=BLUE, alpha=0.2, step="mid", lw=0)
    axes.plot(ranks, median[order], color=BLUE)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set_xlabel(f"{len(median):,} {noun}, in order of effect")


def _draw_named(axes: Any, labels: tuple[str, ...], values: Floats, quantiles: list[float]) -> str:
    """Draw the largest effects by label, and return a remark if some were left out."""
    lower, median, upper = np.quantile(values, quantiles, axis=0)
    shown = np.argsort(-np.abs(median))[:_MOST_NAMED]
    shown = shown[np.argsort(median[shown])]
    rows = np.arange(len(shown))
    axes.hlines(rows, lower[shown], upper[shown], color=BLUE, linewidth=1.2)
    axes.scatter(median[shown], rows, color=BLUE, s=12)
    axes.axvline(0, color=GREY, linewidth=0.8)
    axes.set_yticks(rows, [short(labels[k], 26) for k in shown], size=7, **LITERAL)
    axes.set_ylim(-0.7, len(shown) - 0.3)
    return f"\n(largest {len(shown)} of {len(labels)})" if len(shown) < len(labels) else ""


def _measure(run: Run, part: Part, block: Block) -> str:
    """Name what a block adds to."""
    if block.to_spread:
        return "log SD"
    if not run.structure.categories:
        return part.family.link
    code = run.structure.categories[1 + run.structure.parts.index(part)]
    return f"{part.family.link} of {short(run.data.labels[code], 14)}"


def _draw_block(
    axes: Any,
    run: Run,
    part: Part,
    block: Block,
    quantiles: list[float],
    reword: Callable[[str], str],
) -> None:
    values = run.draws.flat(block.name)
    measure = _measure(run, part, block)
    is_slope = isinstance(block, Indexed) and block.multiplied
    label = f"{'slope of' if is_slope else 'effect on'} the {measure}"
    curve = block.term.curve(block)
    if curve:
        along = _draw_curve(axes, run, part, curve, values, quantiles)
        axes.set_xlabel(short(reword(along), 44), **LITERAL)
        axes.set_ylabel(label, **LITERAL)
    elif isinstance(block, Indexed) and block.size > _MOST_NAMED:
        _draw_ranked(axes, values, quantiles, f"{block.shared_dim or 'label'}s")
        axes.set_ylabel(label, **LITERAL)
    else:
        labels = block.labels if isinstance(block, Indexed) else tuple(map(reword, block.labels))
        remark = _draw_named(axes, labels, values, quantiles)
        axes.set_xlabel(label + remark, **LITERAL)


def draw_term_effects(
    run: Run, ci_prob: float, titles: Mapping[Block, str], reword: Callable[[str], str] = str
) -> Figure:
    """Draw `term_effects`, with these titles, and with the names of columns reworded."""
    run = run.thinned(_DRAWS)
    tail = (1 - ci_prob) / 2
    shown = [
        (part, block)
        for part in run.structure.parts
        for block in part
        if block.shared_dim != "coef"
    ]
    columns = min(len(shown), _MOST_COLUMNS)
    rows = math.ceil(len(shown) / columns)
    figure, panels = new_figure(4.2 * columns, 2.9 * rows, rows, columns, squeeze=False)
    for axes, (part, block) in zip(panels.flat, shown, strict=False):
        _draw_block(axes, run, part, block, [tail, 0.5, 1 - tail], reword)
        title = textwrap.fill(short(titles[block], 3 * _TITLE_LINE), _TITLE_LINE)
        axes.set_title(title, loc="left", size=10, **LITERAL)
    for axes in panels.flat[len(shown) :]:
        axes.remove()
    return figure


def term_effects(fit: Fit, *, ci_prob: float = 0.9) -> Figure:
    """Plot the fitted effect of every term, and of the areas and clusters.

    A smooth is shown as a curve, with the formula's straight line added. Other blocks are shown
    coefficient by coefficient. Effects on the mean are on the model's scale. A category's are on
    its log odds against the most common one.

    Parameters
    ----------
    fit : Fit
        From `fit`.
    ci_prob : float
        The probability of the pointwise intervals.

    Returns
    -------
    matplotlib.figure.Figure
        One panel a block, titled with its name in ``fit.idata``.
    """
    run = require_fit(fit)
    titles = {block: block.name for block in run.structure.blocks}
    for part in run.structure.parts:
        titles[part.areas] += ": area effects"
        if part.clusters is not None:
            titles[part.clusters] += ": cluster effects"
    return draw_term_effects(run, probability("ci_prob", ci_prob), titles)
