"""Making area estimates add up to given figures, or agree with uncertain ones."""

from dataclasses import dataclass

import numpy as np
from scipy import optimize, special

from pymc_sae._runtime.arrays import Floats, members, stream
from pymc_sae._runtime.present.text import listing, notify, quoted
from pymc_sae.errors import DataError, ModelWarning
from pymc_sae.estimation.benchmarks.figures import Figures
from pymc_sae.estimation.results.summaries import ONE_SD
from pymc_sae.tables.labels import label_text

_FAR = 5.0  # SDs


def _directions(draws: Floats, shares: Floats) -> Floats:
    """Give each area's covariance with the weighted sum, which is how far conditioning moves it.

    With many areas, the part that comes from the other areas is as small as its Monte Carlo
    error, so it is shrunk toward a common correlation by as much as that error warrants.
    """
    values = draws - np.median(draws, axis=0)
    limit = 10 * np.quantile(np.abs(values), 0.95, axis=0)
    values = np.where(limit > 0, np.clip(values, -limit, limit), values)  # tames heavy tails
    values -= values.mean(axis=0)
    sd, total = values.std(axis=0), values @ shares
    free = sd > 0
    if not free.any():
        return sd
    shared = (total @ values / len(values) - shares * sd**2)[free] / sd[free]
    noise = total.var() / len(values)
    kept = max(1 - noise / shared.var(), 0) if shared.var() > 0 else 0
    direction = shares * sd**2
    direction[free] += sd[free] * (shared.mean() + kept * (shared - shared.mean()))
    return np.maximum(direction, 0.01 * shares * sd**2)


def _moved(
    values: Floats,
    direction: Floats,
    shares: Floats,
    figure: Floats,
    bounds: Floats,
) -> Floats:
    """Move each row along ``direction`` until its weighted sum is its figure, within bounds."""
    moved = values.copy()
    free = np.broadcast_to(direction > 0, values.shape).copy()
    for _ in range(values.shape[1] + 1):
        speed = (free * direction) @ shares
        step = np.divide(figure - moved @ shares, speed, out=np.zeros(len(moved)), where=speed > 0)
        moved += step[:, None] * direction * free
        outside = free & ((moved < bounds[0]) | (moved > bounds[1]))
        if not outside.any():
            break
        moved = np.where(outside, np.clip(moved, *bounds), moved)
        free &= ~outside
    return moved


def _around(figure: float, sd: float, count: int, reach: tuple[float, float]) -> Floats:
    """Give evenly spaced quantiles, with this mean and SD, of what a direct figure estimates.

    Near an end of the range they lean away from it, as the error of a small rate does.
    """
    levels, (low, high) = (np.arange(count) + 0.5) / count, reach
    below, above = figure - low, high - figure
    if not (sd > 0 and below > 0 and above > 0):
        return np.full(count, figure)
    if np.isinf(below):
        shape = special.ndtri(levels)
    elif np.isinf(above):
        shape = special.gammaincinv((below / sd) ** 2, levels)
    else:
        size = max(below * above / sd**2 - 1, 1) / (high - low)
        shape = special.betaincinv(size * below, size * above, levels)
    errors = sd * (shape - shape.mean()) / shape.std(ddof=1)
    if low <= figure + errors[0] and figure + errors[-1] <= high:
        return figure + errors
    shift = optimize.brentq(
        lambda x: np.clip(errors + x * sd, -below, above).mean(),
        -errors[-1] / sd,
        -errors[0] / sd,
        xtol=1e-14,
    )
    return figure + np.clip(errors + shift * sd, -below, above)


def _reach(draws: Floats, shares: Floats, direction: Floats, bounds: Floats) -> tuple[float, float]:
    """Give the range of a group's value, when the areas with no uncertainty stay put."""
    low, high = (float(np.where(direction > 0, end, draws[0]) @ shares) for end in bounds)
    return low, high


@dataclass(frozen=True)
class Constraint:
    """Moves the draws of each group's areas onto the group's figure."""

    figures: Figures
    weights: Floats | None  # None for totals, which simply add
    bounds: Floats  # (2, area): the least and the most that each may be
    seed: int

    def _goals(self, group: int, own: Floats, spread: float, reach: tuple[float, float]) -> Floats:
        """Give the value that the group is to take in each draw, where it now takes ``own``."""
        figure, sd = self.figures.values[group], self.figures.sd[group]
        if sd == 0:
            return np.full(len(own), figure)
        if self.figures.same_survey:
            # The model has seen these data, so the figure replaces its value and adds nothing.
            label = label_text(self.figures.groups.labels[group]).encode()
            rng = np.random.default_rng(stream(self.seed, "benchmark", *label))
            return rng.permutation(_around(figure, sd, len(own), reach))
        gain, centre = spread**2 / (spread**2 + sd**2), np.median(own)
        return np.clip(
            centre + gain * (figure - centre) + np.sqrt(1 - gain) * (own - centre), *reach
        )

    def apply(self, draws: Floats) -> Floats:
        """Move (draw, area) values, each area as far as it covaries with its group."""
        moved, far, groups = draws.copy(), [], self.figures.groups
        for group, areas in enumerate(
            members(groups.whole_areas("A benchmark"), len(groups.labels))
        ):
            figure, label, own = self.figures.values[group], groups.labels[group], draws[:, areas]
            if np.isnan(figure):
                continue
            shares = (
                np.ones(len(areas))
                if self.weights is None
                else self.weights[areas] / self.weights[areas].sum()
            )
            direction, value = _directions(own, shares), own @ shares
            below, centre, above = np.quantile(value, [ONE_SD[0], 0.5, ONE_SD[1]])
            spread = (above - below) / 2
            bounds = self.bounds[:, areas]
            goals = self._goals(group, value, spread, _reach(own, shares, direction, bounds))
            moved[:, areas] = _moved(own, direction, shares, goals, bounds)
            tolerance = 1e-9 * (np.abs(goals) + np.abs(moved[:, areas]) @ shares) + 1e-15
            reached = (np.abs(moved[:, areas] @ shares - goals) <= tolerance).all()
            least, most = ((ends * shares).sum() for ends in bounds)
            slack = 1e-12 * abs(figure)  # the shares add to 1 only up to rounding
            if not reached or not least - slack <= figure <= most + slack:
                raise DataError(
                    f"The benchmark {figure:g} for {quoted(label)} cannot be reached: the model "
                    f"gives about {centre:.4g}, it must stay between {least:g} and "
                    f"{most:g}, and an area with no uncertainty cannot move. Check "
                    "its units."
                )
            if spread > 0 and abs(figure - centre) > _FAR * np.hypot(
                spread, self.figures.sd[group]
            ):
                far.append(f"{quoted(label)} ({figure:.4g} against {centre:.4g})")
        if far:
            notify(
                f"The benchmark is over {_FAR:g} posterior SDs from the model's own value for "
                f"{listing(far, quote=False)}. Check its units and the model.",
                ModelWarning,
            )
        return moved
