"""Making area estimates add up to given figures, or agree with uncertain ones."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import optimize, special

from pymc_sae._runtime.arrays import Floats, Ints, members, stream
from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import listing, quoted
from pymc_sae.constants.publication import (
    COVARIANCE_CAP_MULTIPLE,
    COVARIANCE_CAP_QUANTILE,
    FAR_BENCHMARK_SDS,
    LEAST_BETA_CONCENTRATION,
    LEAST_COVARIANCE_SHARE,
    RANGE_TOLERANCE,
    REACHED_ABSOLUTE_TOLERANCE,
    REACHED_RELATIVE_TOLERANCE,
)
from pymc_sae.errors import DataError, ModelWarning
from pymc_sae.estimation.benchmarks.figures import Figures
from pymc_sae.estimation.results.summaries import ONE_SD
from pymc_sae.tables.compound import flat_labels
from pymc_sae.tables.labels import label_text


def group_rng(seed: int, label: Any) -> np.random.Generator:
    """Return the generator of a group's errors, which does not depend on the other groups."""
    (flat_label,) = flat_labels([label])
    return np.random.default_rng(stream(seed, "benchmark", *label_text(flat_label).encode()))


def _covariances_with_group(draws: Floats, shares: Floats) -> Floats:
    """Return each area's covariance with the weighted sum, which is how far conditioning moves it.

    With many areas, the part that comes from the other areas is as small as its Monte Carlo
    error, so it is shrunk toward a common correlation by as much as that error warrants.
    """
    deviations = draws - np.median(draws, axis=0)
    cap = COVARIANCE_CAP_MULTIPLE * np.quantile(np.abs(deviations), COVARIANCE_CAP_QUANTILE, axis=0)
    deviations = np.where(cap > 0, np.clip(deviations, -cap, cap), deviations)
    deviations -= deviations.mean(axis=0)
    sd = deviations.std(axis=0)
    is_uncertain = sd > 0
    if not is_uncertain.any():
        return sd

    n_draws = len(deviations)
    group_deviations = deviations @ shares
    from_itself = shares * sd**2
    from_others = group_deviations @ deviations / n_draws - from_itself
    # Per unit of the area's SD, these all have about the same Monte Carlo variance.
    per_sd = from_others[is_uncertain] / sd[is_uncertain]
    monte_carlo_variance = group_deviations.var() / n_draws
    reliability = max(1 - monte_carlo_variance / per_sd.var(), 0) if per_sd.var() > 0 else 0
    shrunk_per_sd = per_sd.mean() + reliability * (per_sd - per_sd.mean())

    covariances = from_itself.copy()
    covariances[is_uncertain] += sd[is_uncertain] * shrunk_per_sd
    return np.maximum(covariances, LEAST_COVARIANCE_SHARE * shares * sd**2)


def _moved_to_goals(
    draws: Floats, direction: Floats, shares: Floats, goals: Floats, bounds: Floats
) -> Floats:
    """Move each draw along ``direction`` until its weighted sum is its goal, within bounds."""
    least, most = bounds
    moved = draws.copy()
    can_move = np.broadcast_to(direction > 0, draws.shape).copy()
    # An area that meets a bound stops there, and the next round shares out what is left.
    for _ in range(draws.shape[1] + 1):
        slope = (can_move * direction) @ shares
        shortfall = goals - moved @ shares
        step = np.divide(shortfall, slope, out=np.zeros(len(moved)), where=slope > 0)
        moved += step[:, None] * direction * can_move
        is_outside = can_move & ((moved < least) | (moved > most))
        if not is_outside.any():
            break
        moved = np.where(is_outside, np.clip(moved, least, most), moved)
        can_move &= ~is_outside
    return moved


def _quantiles_around(
    figure: float, sd: float, n_draws: int, attainable: tuple[float, float]
) -> Floats:
    """Return evenly spaced quantiles, with this mean and SD, of what a direct figure estimates.

    Near an end of the range they lean away from it, as the error of a small rate does: they are
    normal with no bound, gamma with a lower bound and beta with two.
    """
    low, high = attainable
    room_below = figure - low
    room_above = high - figure
    if not (sd > 0 and room_below > 0 and room_above > 0):
        return np.full(n_draws, figure)
    levels = (np.arange(n_draws) + 0.5) / n_draws
    if np.isinf(room_below):
        quantiles = special.ndtri(levels)
    elif np.isinf(room_above):
        quantiles = special.gammaincinv((room_below / sd) ** 2, levels)
    else:
        concentration = max(room_below * room_above / sd**2 - 1, LEAST_BETA_CONCENTRATION)
        per_unit = concentration / (high - low)
        quantiles = special.betaincinv(per_unit * room_below, per_unit * room_above, levels)
    errors = sd * (quantiles - quantiles.mean()) / quantiles.std(ddof=1)
    if low <= figure + errors[0] and figure + errors[-1] <= high:
        return figure + errors

    # Clipping to the range would move the mean, so find the shift, in SDs, that restores it.
    def clipped_errors(shift: float) -> Floats:
        return np.clip(errors + shift * sd, -room_below, room_above)

    centring_shift = optimize.brentq(
        lambda shift: clipped_errors(shift).mean(), -errors[-1] / sd, -errors[0] / sd, xtol=1e-14
    )
    return figure + clipped_errors(centring_shift)


def _attainable_range(
    draws: Floats, shares: Floats, direction: Floats, bounds: Floats
) -> tuple[float, float]:
    """Return the range of a group's value, when the areas with no uncertainty stay put."""
    low = float(np.where(direction > 0, bounds[0], draws[0]) @ shares)
    high = float(np.where(direction > 0, bounds[1], draws[0]) @ shares)
    return low, high


def _meets_goals(draws: Floats, shares: Floats, goals: Floats) -> bool:
    """Tell whether every draw's weighted sum is its goal, up to rounding."""
    magnitude = np.abs(goals) + np.abs(draws) @ shares
    tolerance = REACHED_RELATIVE_TOLERANCE * magnitude + REACHED_ABSOLUTE_TOLERANCE
    return bool((np.abs(draws @ shares - goals) <= tolerance).all())


def _median_and_robust_sd(values: Floats) -> tuple[float, float]:
    """Return a centre and a spread that exist even where the posterior has no moments."""
    below, median, above = np.quantile(values, [ONE_SD[0], 0.5, ONE_SD[1]])
    return median, (above - below) / 2


@dataclass(frozen=True)
class Constraint:
    """Moves the draws of each group's areas onto the group's figure.

    Where a table's rows cut across areas, those rows take the areas' place.
    """

    figures: Figures
    group_of_area: Ints
    weights: Floats | None  # None for totals, which simply add
    bounds: Floats  # (2, area): the least and the most that each may be
    seed: int
    # (draw, group) values that a direct figure's errors rise with, to tie them to other targets'.
    error_scores: Floats | None = None

    def _shares(self, areas: Ints) -> Floats:
        """Return the weights that combine these areas' values into their group's."""
        if self.weights is None:
            return np.ones(len(areas))
        return self.weights[areas] / self.weights[areas].sum()

    def _goals(
        self, group: int, group_draws: Floats, model_sd: float, attainable: tuple[float, float]
    ) -> Floats:
        """Return the value that the group is to take in each draw."""
        figure = self.figures.values[group]
        figure_sd = self.figures.sd[group]
        n_draws = len(group_draws)
        if figure_sd == 0:
            return np.full(n_draws, figure)
        if self.figures.same_survey:
            # The model has seen these data, so the figure replaces its value and adds nothing.
            quantiles = _quantiles_around(figure, figure_sd, n_draws, attainable)
            if self.error_scores is None:
                return group_rng(self.seed, self.figures.groups.labels[group]).permutation(
                    quantiles
                )
            ranks = np.argsort(np.argsort(self.error_scores[:, group]))
            return quantiles[ranks]
        # An outside figure is independent evidence, so this is the normal update by precisions.
        figure_weight = model_sd**2 / (model_sd**2 + figure_sd**2)
        centre = np.median(group_draws)
        new_centre = centre + figure_weight * (figure - centre)
        new_deviations = np.sqrt(1 - figure_weight) * (group_draws - centre)
        return np.clip(new_centre + new_deviations, *attainable)

    def apply(self, draws: Floats) -> Floats:
        """Move (draw, area) values, each area as far as it covaries with its group."""
        groups = self.figures.groups
        areas_by_group = members(self.group_of_area, len(groups.labels))
        moved = draws.copy()
        far_figures = []
        for group, areas in enumerate(areas_by_group):
            figure = self.figures.values[group]
            if np.isnan(figure) or not len(areas):
                continue
            area_draws = draws[:, areas]
            shares = self._shares(areas)
            bounds = self.bounds[:, areas]
            direction = _covariances_with_group(area_draws, shares)
            group_draws = area_draws @ shares
            model_median, model_sd = _median_and_robust_sd(group_draws)
            attainable = _attainable_range(area_draws, shares, direction, bounds)
            goals = self._goals(group, group_draws, model_sd, attainable)
            moved[:, areas] = _moved_to_goals(area_draws, direction, shares, goals, bounds)

            label = groups.labels[group]
            is_reached = _meets_goals(moved[:, areas], shares, goals)
            least = (bounds[0] * shares).sum()
            most = (bounds[1] * shares).sum()
            slack = RANGE_TOLERANCE * abs(figure)
            if not is_reached or not least - slack <= figure <= most + slack:
                raise DataError(
                    f"The benchmark {figure:g} for {quoted(label)} cannot be reached: the model "
                    f"gives about {model_median:.4g}, it must stay between {least:g} and "
                    f"{most:g}, and an area with no uncertainty cannot move. Check "
                    "its units."
                )
            difference_sd = np.hypot(model_sd, self.figures.sd[group])
            if model_sd > 0 and abs(figure - model_median) > FAR_BENCHMARK_SDS * difference_sd:
                far_figures.append(f"{quoted(label)} ({figure:.4g} against {model_median:.4g})")
        if far_figures:
            notify(
                f"The benchmark is over {FAR_BENCHMARK_SDS:g} posterior SDs from the model's own "
                f"value for {listing(far_figures, quote=False)}. Check its units and the model.",
                ModelWarning,
            )
        return moved
