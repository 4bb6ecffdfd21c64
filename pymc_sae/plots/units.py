"""Plots of the sampled units' errors."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure
from scipy import special

from pymc_sae._runtime.arguments import choose
from pymc_sae._runtime.arrays import Floats, stream
from pymc_sae._runtime.present.figures import BLUE, GREY, ORANGE, new_figure, short
from pymc_sae._runtime.present.notices import notify
from pymc_sae.diagnostics.checks.area_residuals import area_residuals
from pymc_sae.diagnostics.checks.outliers import error_draws
from pymc_sae.errors import DataError
from pymc_sae.fitting import Fit
from pymc_sae.plots.discrete import calibration, count_frequencies
from pymc_sae.plots.estimates import draw_area_residuals
from pymc_sae.plots.labelling import name_points
from pymc_sae.plots.suiting import unsuited
from pymc_sae.sampling.run import Run, require_fit
from pymc_sae.structure.families.base import FittedRows
from pymc_sae.structure.families.two_normals import TwoNormals

_DRAWS = 100  # of the errors, which are as long as the sample
_FEWEST_ERROR_DRAWS = 4
_MOST_POOLED_ERRORS = 1_000_000
_DENSITY_DRAWS = 400
_AREA_EFFECT_DRAWS = 1000
_MOST_QQ_POINTS = 2000
_MANY_POINTS = 500  # beyond which markers are small, and are not kept as vectors
_MOST_NAMED = 3
_NAMED_MARGIN = 0.15  # by which a named unit's probability exceeds the median one
_CENTRE_HALF_WIDTH = 7  # in median absolute errors


def _stand_in(fit: Fit, plot: str, need: str) -> Figure:
    """Refuse a plot of errors, or draw the family's plot if "auto" took numbers for discrete.

    A program cannot know beforehand that it will, and must not stop there.
    """
    run = require_fit(fit)
    if not run.spec.automatic or run.family.is_binary or run.data.is_area_level:
        raise unsuited(run, plot, need)
    suited = count_frequencies if run.family.is_count else calibration
    notify(
        f'plots.{plot} needs {need}, and "auto" chose {run.family.words}. '
        f"This is plots.{suited.__name__} instead."
    )
    return suited(fit)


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
    run = require_fit(fit)
    family = run.family
    if not family.has_errors or run.data.is_area_level:
        return _stand_in(fit, "outlier_probabilities", "unit errors")
    if not isinstance(family, TwoNormals):
        raise DataError(
            f'{family.title} has no outlier probabilities. Fit model="gdm", or use plots.qq.'
        )
    row_names = run.data.observations.row_names
    table = fit.outliers().set_axis(row_names).dropna(subset="residual")
    distances = table["theta_residual"].to_numpy()
    probabilities = table[column].to_numpy()
    figure, axes = new_figure(6.4, 4.2)
    many = len(table) > _MANY_POINTS
    axes.scatter(
        distances,
        probabilities,
        s=5 if many else 22,
        c=np.where(probabilities > 0.5, ORANGE, BLUE),
        alpha=0.5 if many else 0.85,
        linewidths=0,
        rasterized=many,
    )
    if column == "p_secondary" and family.weight not in run.spec.priors:
        prior = (1 - family.least_weight) / 2
        axes.axhline(prior, color=GREY, linestyle="--", linewidth=1, label="prior probability")
        axes.legend(frameon=False, loc="lower right")
    component = "the wider component" if column == "p_wide" else "component 2"
    axes.set(
        xlabel="response minus theta, in posterior SDs of theta",
        ylabel=f"probability of {component}",
        ylim=(-0.03, 1.05),
    )
    _name_outliers(axes, table, distances, probabilities)
    return figure


def _name_outliers(
    axes: Any, table: pd.DataFrame, distances: Floats, probabilities: Floats
) -> None:
    """Label the likely outliers that have the largest residuals."""
    stands_out = probabilities > np.median(probabilities) + _NAMED_MARGIN
    likely = np.flatnonzero((probabilities > 0.5) & stands_out)
    residual_sizes = np.abs(table["residual"].to_numpy()[likely])
    worst = likely[np.argsort(-residual_sizes)][:_MOST_NAMED]
    names = [f"{short(table.iloc[row, 0], 20)}, row {short(table.index[row], 12)}" for row in worst]
    name_points(axes, zip(distances[worst], probabilities[worst], names, strict=True))


def _normal_density(x: Floats, sd: float) -> Floats:
    return np.exp(-0.5 * (x / sd) ** 2) / (sd * np.sqrt(2 * np.pi))


def _density_panel(axes: Any, run: Run, errors: Floats, half_width: float) -> tuple[Floats, Floats]:
    """Draw the errors' histogram and the fitted density, and return the heights of each."""
    edges = np.linspace(-half_width, half_width, 42)
    counts, _ = np.histogram(errors, edges)
    heights = counts / (len(errors) * np.diff(edges))
    axes.stairs(heights, edges, fill=True, color=GREY, alpha=0.35, label="residuals")
    grid = np.linspace(-half_width, half_width, 401)
    zero = np.zeros(1)
    on_grid = FittedRows(y=grid, fitted=zero, log_sd=zero, rounding_variance=zero)
    parameters = run.family.values(run.thinned(_DENSITY_DRAWS).draws.flat)
    fitted = np.exp(run.family.log_likelihood(on_grid, parameters)).mean(axis=0)
    axes.plot(grid, fitted, color=BLUE, label=f"fitted {run.family.title} density")
    if run.family.resists_outliers:
        normal = _normal_density(grid, errors.std())
        axes.plot(grid, normal, color=ORANGE, linestyle="--", linewidth=1, label="one normal")
    axes.set_xlabel("unit error")
    return heights, fitted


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
    run = require_fit(fit)
    if not run.family.has_errors or run.data.is_area_level:
        return _stand_in(fit, "error_density", "unit errors")
    affordable_draws = _MOST_POOLED_ERRORS // run.data.information.n
    n_draws = int(np.clip(affordable_draws, _FEWEST_ERROR_DRAWS, _DRAWS))
    errors = np.concatenate([draw_errors for draw_errors, _, _ in error_draws(run, n_draws)])
    largest_error = np.abs(errors).max()
    centre_half_width = min(largest_error, _CENTRE_HALF_WIDTH * np.median(np.abs(errors)))
    figure, panels = new_figure(9, 3.8, columns=2)
    _density_panel(panels[0], run, errors, centre_half_width)
    heights, fitted = _density_panel(panels[1], run, errors, largest_error)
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
    """Draw sorted normal scores against their expected values, with a pointwise 95% band."""
    count = len(ordered)
    ranks = np.arange(1, count + 1)
    if count > _MOST_QQ_POINTS:  # every point in the tails, and enough between them
        low_ranks = np.unique(np.geomspace(1, count / 2, _MOST_QQ_POINTS // 2).astype(int))
        ranks = np.union1d(low_ranks, count + 1 - low_ranks)

    def order_statistic_quantile(level: float) -> Floats:
        return special.ndtri(special.betaincinv(ranks, count + 1 - ranks, level))

    low = order_statistic_quantile(0.025)
    expected = order_statistic_quantile(0.5)
    high = order_statistic_quantile(0.975)
    axes.fill_between(expected, low, high, color=GREY, alpha=0.2, linewidth=0)
    axes.plot(expected, expected, color=GREY, linewidth=1)
    axes.scatter(
        expected, ordered[ranks - 1], s=14 if count < 200 else 5, color=BLUE, linewidths=0, zorder=3
    )
    axes.set(title=title, xlabel="expected normal score", ylabel="observed normal score")


def _error_scores(run: Run) -> Floats:
    """Return the units' sorted quantile residuals, averaged over draws."""
    rng = np.random.default_rng(stream(run.settings.seed, "quantile residuals"))
    total = np.zeros(len(run.samples[0].y))
    n_draws = 0
    for draw in run.thinned(_DRAWS).draws.each():
        rows = run.samples[0].fitted_rows(draw)
        total += np.sort(run.family.quantile_residuals(rng, rows, run.family.values(draw))[0])
        n_draws += 1
    return total / n_draws


def _area_effect_scores(run: Run) -> Floats:
    """Return the sampled areas' sorted and standardised effects, averaged over draws."""
    draws = run.draws.take(run.draws.spaced(_AREA_EFFECT_DRAWS))
    effects = draws.flat("v")[:, run.data.areas.n > 0] / np.sqrt(draws.flat("sigma2_v"))[:, None]
    return np.sort(effects).mean(axis=0)


def _scores_title(run: Run) -> str:
    if run.family.has_errors:
        return f"Unit errors, under {run.family.title}"
    counts = "Counts above 0" if run.structure.hurdle else "Counts"
    return f"{counts}, under the {run.family.title.lower()}"


def qq(fit: Fit) -> Figure:
    """Plot the unit errors against the fitted family, and the area effects against the normal.

    Parameters
    ----------
    fit : Fit
        A model of a continuous response or of a count. Counts get randomised quantile residuals.
        An area-level model has the standardised residuals of `Fit.outliers` on the left, and the
        same against the predictions on the right.

    Returns
    -------
    matplotlib.figure.Figure
        Two panels of normal scores, averaged over draws, with pointwise 95% bands.
    """
    run = require_fit(fit)
    # The quantile residuals of a yes or no, or of a category, would be mostly noise.
    if run.family.is_binary or run.family.is_categorical:
        return _stand_in(fit, "qq", "unit errors or counts")
    if run.data.is_area_level:
        figure, panels = new_figure(9, 4.2, columns=2)
        _qq_panel(panels[0], np.sort(area_residuals(run).score), "Direct estimates")
        draw_area_residuals(panels[1], run)
        return figure
    error_scores = _error_scores(run)
    effect_scores = _area_effect_scores(run)
    figure, panels = new_figure(9, 4.2, columns=2)
    _qq_panel(panels[0], error_scores, _scores_title(run))
    _qq_panel(panels[1], effect_scores, "Area effects")
    return figure
