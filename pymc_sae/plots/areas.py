"""Plots with one mark an area."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from matplotlib.ticker import PercentFormatter

from pymc_sae._runtime.figures import (
    BLUE,
    COLOURS,
    GREY,
    LITERAL,
    ORANGE,
    YELLOW,
    literal_legend,
    new_figure,
    short,
)
from pymc_sae.errors import DataError
from pymc_sae.estimation.direct_estimates import direct
from pymc_sae.estimation.grouping import By
from pymc_sae.estimation.publication import CAUTION, SUPPRESS, check_thresholds
from pymc_sae.fitting import Fit
from pymc_sae.plots.tables import axis_title, table_of, target_name
from pymc_sae.sampling.run import require_fit
from pymc_sae.tables.labels import label_text

_MOST_NAMED = 60


def _named_rows(tables: list[pd.DataFrame]) -> tuple[Figure, Any, list[Any]]:
    count, series = len(tables[0]), len(tables)
    figure, axes = new_figure(7.5, 1.2 + count * (0.12 + 0.07 * series))
    handles = []
    for number, table in enumerate(tables):
        rows = np.arange(count) - 0.7 * (number - (series - 1) / 2) / series
        colour = COLOURS[number % len(COLOURS)]
        axes.hlines(rows, table["lower"], table["upper"], color=colour, linewidth=1.4)
        hollow = np.where(table["n"] == 0, "white", colour)
        handles.append(axes.scatter([], [], s=18, color=colour))
        axes.scatter(table["estimate"], rows, s=18, c=hollow, edgecolors=colour, zorder=3)
    axes.set_yticks(range(count), [short(label) for label in tables[0].index], size=8.5, **LITERAL)
    axes.set_ylim(-0.8, count - 0.2)
    axes.grid(axis="x", alpha=0.25)
    note = " (hollow: no sample)" if (tables[0]["n"] == 0).any() else ""
    axes.set_xlabel(axis_title(tables[0]) + note, **LITERAL)
    return figure, axes, handles


def _ranked_bands(tables: dict[str, pd.DataFrame]) -> Figure:
    figure, panels = new_figure(
        8, 1.6 + 2.4 * len(tables), len(tables), sharex=True, sharey=True, squeeze=False
    )
    for number, (axes, (name, table)) in enumerate(zip(panels.flat, tables.items(), strict=True)):
        ranks, colour = np.arange(1, len(table) + 1), COLOURS[number % len(COLOURS)]
        width = min(500 / len(table), 2)
        axes.vlines(
            ranks,
            table["lower"],
            table["upper"],
            color=colour,
            alpha=0.35,
            linewidth=max(width, 0.3),
        )
        axes.scatter(ranks, table["estimate"], s=4, color=colour, linewidths=0, zorder=3)
        axes.set_title(short(name), loc="left", **LITERAL)
        axes.grid(axis="y", alpha=0.25)
    first = next(iter(tables.values()))
    figure.supylabel(axis_title(first), size="medium", **LITERAL)
    ends = f"from {short(first.index[0], 20)} to {short(first.index[-1], 20)}"
    panels.flat[-1].set_xlabel(f"{len(first):,} areas in order of estimate, {ends}", **LITERAL)
    return figure


def intervals(source: Fit | pd.DataFrame, target: Any = "theta", *, by: By = None) -> Figure:
    """Plot each area's estimate and interval, in order of estimate.

    Parameters
    ----------
    source : Fit or pandas.DataFrame
        A fit, or a table from `Fit.estimates` or `direct`.
    target, by
        As in `Fit.estimates`, when ``source`` is a fit.

    Returns
    -------
    matplotlib.figure.Figure
        Up to 60 areas are named; more are shown by rank.
    """
    table = table_of(source, target, by).sort_values("estimate", kind="stable")
    return _ranked_bands({"": table}) if len(table) > _MOST_NAMED else _named_rows([table])[0]


def side_by_side(
    sources: Mapping[str, Fit | pd.DataFrame], target: Any = "theta", *, by: By = None
) -> Figure:
    """Plot several models' estimates and intervals for the same areas.

    Parameters
    ----------
    sources : dict of str to Fit or pandas.DataFrame
        The areas are put in order of the first one's estimates.
    target, by
        As in `Fit.estimates`.

    Returns
    -------
    matplotlib.figure.Figure
        With over 60 areas, one panel a model.
    """
    if not isinstance(sources, Mapping) or not sources:
        raise DataError('side_by_side needs a dict of fits or tables, such as {"GDM": a, "DG": b}.')
    scales = {require_fit(fit).data.response for fit in sources.values() if isinstance(fit, Fit)}
    if (
        isinstance(target, str)
        and target == "theta"
        and len({(s.kind, s.shift, s.power) for s in scales}) > 1
    ):
        raise DataError('These fits have theta on different scales. Use target="mean".')
    tables = {
        str(name): table_of(source, target, by).rename(index=label_text)
        for name, source in sources.items()
    }
    order = next(iter(tables.values())).sort_values("estimate", kind="stable").index
    if any(set(table.index) != set(order) for table in tables.values()):
        raise DataError("The fits or tables must have the same areas.")
    tables = {name: table.loc[order] for name, table in tables.items()}
    if len(order) > _MOST_NAMED:
        return _ranked_bands(tables)
    figure, _, handles = _named_rows(list(tables.values()))
    literal_legend(figure, handles, tables, loc="outside upper center", ncols=min(len(tables), 4))
    return figure


def draw_model_vs_direct(model: pd.DataFrame, survey: pd.DataFrame) -> Figure:
    """Draw `model_vs_direct` from its two tables."""
    figure, axes = new_figure(5.8, 5.4)
    sampled = survey["estimate"].notna()
    x, y, n = survey["estimate"][sampled], model["estimate"][sampled], model["n"][sampled]
    many = len(x) > 200
    axes.scatter(
        x,
        y,
        s=(4 if many else 15) + (20 if many else 70) * n / n.max(),
        color=BLUE,
        alpha=0.4 if many else 0.7,
        linewidths=0,
    )
    low, high = min(x.min(), y.min()), max(x.max(), y.max())
    axes.plot([low, high], [low, high], color=GREY, linewidth=1, zorder=0)
    for number, label in enumerate((y - x).abs().nlargest(3).index):
        inward = "right" if x.loc[label] > (low + high) / 2 else "left"
        place = {
            "xytext": (0, (6, -13, 16)[number]),
            "textcoords": "offset points",
            "ha": inward,
            "size": 8,
        }
        axes.annotate(short(label, 20), (x.loc[label], y.loc[label]), **place, **LITERAL)
    axes.set_xlabel(f"direct {target_name(model)} (larger marks: more units)", **LITERAL)
    axes.set_ylabel(f"model {target_name(model)}", **LITERAL)
    return figure


def model_vs_direct(fit: Fit, target: Any = "mean", *, by: By = None) -> Figure:
    """Plot model estimates against direct ones. They should scatter about the diagonal.

    Parameters
    ----------
    fit : Fit
        From `fit`.
    target, by
        As in `Fit.estimates`.

    Returns
    -------
    matplotlib.figure.Figure
        With the three largest differences named.
    """
    return draw_model_vs_direct(table_of(fit, target, by), direct(fit.data, target, by=by))


def draw_cvs(
    model: pd.DataFrame, survey: pd.DataFrame | None, caution: float, suppress: float
) -> Figure:
    """Draw `cvs` from its tables."""
    figure, axes = new_figure(7.5, 4.2)
    order = np.argsort(model["n"].to_numpy(), kind="stable")
    ranks, size = np.arange(len(model)), 20 if len(model) <= 200 else 5
    series = (
        {"model": (model, BLUE)}
        if survey is None
        else {"direct": (survey, GREY), "model": (model, BLUE)}
    )
    values = np.concatenate([table["cv"].to_numpy() for table, _ in series.values()])
    top = min(np.max(values[np.isfinite(values)], initial=0.01), max(1.0, 2 * suppress))
    for name, (table, colour) in series.items():
        axes.scatter(
            ranks,
            table["cv"].to_numpy()[order].clip(max=top),
            s=size,
            color=colour,
            label=name,
            linewidths=0,
        )
    for name, level, colour in (("caution", caution, YELLOW), ("suppress", suppress, ORANGE)):
        axes.axhline(
            level, color=colour, linestyle="--", linewidth=1, label=f"{name} above {level:.1%}"
        )
    ticks = ranks if len(model) <= 30 else np.linspace(0, len(model) - 1, 9).astype(int)
    sizes = model["n"].to_numpy()[order]
    if len(model) <= 30:
        names = [
            f"{short(label, 18)} ({n:g})"
            for label, n in zip(model.index[order], sizes, strict=True)
        ]
        axes.set_xticks(ticks, names, rotation=90, size=8, **LITERAL)
    else:
        axes.set_xticks(ticks, [f"{n:g}" for n in sizes[ticks]])
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    axes.set(xlabel="areas, in order of their number of sampled units", ylim=(0, None))
    capped = f" (capped at {top:.0%})" if (values > top).any() else ""
    axes.set_ylabel(f"CV of {target_name(model)}{capped}", **LITERAL)
    figure.legend(loc="outside upper center", ncols=4, frameon=False)
    return figure


def cvs(
    fit: Fit,
    target: Any = "mean",
    *,
    by: By = None,
    caution: float = CAUTION,
    suppress: float = SUPPRESS,
) -> Figure:
    """Plot the model's and the direct CVs against the publication thresholds.

    Parameters
    ----------
    fit : Fit
        From `fit`.
    target, by
        As in `Fit.estimates`.
    caution, suppress : float
        As in `publication_flags`.

    Returns
    -------
    matplotlib.figure.Figure
        With the areas in order of sample size.
    """
    check_thresholds(caution, suppress)
    model = table_of(fit, target, by)
    survey = None if require_fit(fit).data.microdata is None else direct(fit.data, target, by=by)
    return draw_cvs(model, survey, caution, suppress)
