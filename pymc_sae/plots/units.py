"""Plots of the sampled units' errors."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.figures import BLUE, GREY, ORANGE, new_figure, short
from pymc_sae._runtime.present.text import choose
from pymc_sae.diagnostics.checks.outliers import error_draws, require_errors
from pymc_sae.errors import DataError
from pymc_sae.fitting import Fit
from pymc_sae.plots.labelling import name_points
from pymc_sae.sampling.run import require_fit

_MOST_POINTS = 2000
_DRAWS = 100


def outlier_probabilities(fit: Fit, *, probability: str = "p_wide") -> Figure:
    """Plot each unit's outlier probability against its standardised distance from theta.

    Parameters
    ----------
    fit : Fit
        A CDM or GDM fit.
    probability : {"p_wide", "p_secondary"}
        ``"p_secondary"`` gives the paper's Figures 1 and 2.

    Returns
    -------
    matplotlib.figure.Figure
        With the likeliest outliers named by area and row.
    """
    column = choose("probability", probability, ("p_wide", "p_secondary"))
    if not (law := require_fit(fit).law).is_mixture:
        raise DataError(
            f'{law.title} has no outlier probabilities. Fit model="gdm", or use plots.qq.'
        )
    row_names = require_fit(fit).data.units.row_names
    table = fit.outliers().set_axis(row_names).dropna(subset="residual")
    x, y = table["theta_residual"].to_numpy(), table[column].to_numpy()
    figure, axes = new_figure(6.4, 4.2)
    many = len(table) > 500
    axes.scatter(
        x,
        y,
        s=5 if many else 22,
        c=np.where(y > 0.5, ORANGE, BLUE),
        alpha=0.5 if many else 0.85,
        linewidths=0,
        rasterized=many,
    )
    if column == "p_secondary":
        prior = (1 - law.least_weight) / 2
        if law.weight not in require_fit(fit).spec.priors:
            axes.axhline(prior, color=GREY, linestyle="--", linewidth=1, label="prior probability")
            axes.legend(frameon=False, loc="lower right")
    likely = np.flatnonzero((y > 0.5) & (y > np.median(y) + 0.15))
    component = "the wider component" if column == "p_wide" else "component 2"
    axes.set(
        xlabel="response minus theta, in posterior SDs of theta",
        ylabel=f"probability of {component}",
        ylim=(-0.03, 1.05),
    )
    worst = likely[np.argsort(-np.abs(table["residual"].to_numpy()[likely]))][:3]
    names = (f"{short(table.iloc[row, 0], 20)}, row {short(table.index[row], 12)}" for row in worst)
    name_points(axes, zip(x[worst], y[worst], names, strict=True))
    return figure


def _density(x: Floats, sd: float) -> Floats:
    return np.exp(-0.5 * (x / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def error_density(fit: Fit) -> Figure:
    """Plot the fitted error density over the residuals, with a log scale for the tails.

    The histogram pools posterior draws of the errors, since their means are shrunk toward 0.

    Parameters
    ----------
    fit : Fit
        From `fit`.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels.
    """
    require_errors(run := require_fit(fit), "This plot")
    count = int(np.clip(1_000_000 // run.data.information.n, 4, _DRAWS))
    errors = np.concatenate([own for own, _, _ in error_draws(run, count)])
    parameters = run.law.errors(run.draws.take(run.draws.spaced(400)).flat)
    figure, panels = new_figure(9, 3.8, columns=2)
    reaches = min(np.abs(errors).max(), 7 * np.median(np.abs(errors))), np.abs(errors).max()
    for axes, reach in zip(panels, reaches, strict=True):
        grid, edges = np.linspace(-reach, reach, 401), np.linspace(-reach, reach, 42)
        heights = np.histogram(errors, edges)[0] / (len(errors) * np.diff(edges))
        axes.stairs(heights, edges, fill=True, color=GREY, alpha=0.35, label="residuals")
        fitted = np.exp(run.law.log_density(grid[:, None] ** 2, parameters)).mean(axis=1)
        axes.plot(grid, fitted, color=BLUE, label=f"fitted {run.law.title} density")
        if run.law.is_mixture:
            axes.plot(
                grid,
                _density(grid, errors.std()),
                color=ORANGE,
                linestyle="--",
                linewidth=1,
                label="one normal",
            )
        axes.set_xlabel("unit error")
    panels[0].set(ylabel="density", title="The centre")
    panels[1].set(
        yscale="log",
        title="The tails",
        ylim=(heights[heights > 0].min() / 3, 2 * max(heights.max(), fitted.max())),
    )
    figure.legend(
        *panels[0].get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False
    )
    return figure


def _qq_panel(axes: Any, ordered: Floats, title: str) -> None:
    count = len(ordered)
    ranks = np.arange(1, count + 1)
    if count > _MOST_POINTS:  # every point in the tails, and enough between them
        ends = np.unique(np.geomspace(1, count / 2, _MOST_POINTS // 2).astype(int))
        ranks = np.union1d(ends, count + 1 - ends)
    low, expected, high = (
        special.ndtri(special.betaincinv(ranks, count + 1 - ranks, q)) for q in (0.025, 0.5, 0.975)
    )
    axes.fill_between(expected, low, high, color=GREY, alpha=0.2, linewidth=0)
    axes.plot(expected, expected, color=GREY, linewidth=1)
    axes.scatter(
        expected, ordered[ranks - 1], s=14 if count < 200 else 5, color=BLUE, linewidths=0, zorder=3
    )
    axes.set(title=title, xlabel="expected normal score", ylabel="observed normal score")


def qq(fit: Fit) -> Figure:
    """Plot the unit errors against the fitted error law, and the area effects against the normal.

    Parameters
    ----------
    fit : Fit
        From `fit`.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels of normal scores, averaged over draws, with pointwise 95% bands.
    """
    require_errors(run := require_fit(fit), "This plot")
    total, count = np.zeros(len(run.samples[0].y)), 0
    for errors, _, parameters in error_draws(run, _DRAWS):
        tail = run.law.tail(errors, parameters)
        total = total + np.sort(-np.sign(errors) * special.ndtri(tail.clip(1e-300)))
        count += 1
    draws = run.draws.take(run.draws.spaced(10 * _DRAWS))
    effects = draws.flat("v")[:, run.data.areas.n > 0] / np.sqrt(draws.flat("sigma2_v"))[:, None]
    figure, panels = new_figure(9, 4.2, columns=2)
    _qq_panel(panels[0], total / count, f"Unit errors, under {run.law.title}")
    _qq_panel(panels[1], np.sort(effects).mean(axis=0), "Area effects")
    return figure
