"""Making area estimates add up to given figures."""

from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats, members
from pymc_sae._runtime.text import listing, notify, quoted
from pymc_sae.errors import DataError, ModelWarning
from pymc_sae.estimation.grouping import Grouping
from pymc_sae.estimation.summaries import ONE_SD

_FAR = 5.0  # posterior SDs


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
    values: Floats, direction: Floats, shares: Floats, figure: float, bounds: tuple[float, float]
) -> Floats:
    """Move each row along ``direction`` until its weighted sum is the figure, within bounds."""
    moved = values.copy()
    free = np.broadcast_to(direction > 0, values.shape).copy()
    for _ in range(values.shape[1] + 1):
        speed = (free * direction) @ shares
        step = np.divide(figure - moved @ shares, speed, out=np.zeros(len(moved)), where=speed > 0)
        moved += step[:, None] * direction * free
        outside = free & ((moved < bounds[0]) | (moved > bounds[1]))
        if not outside.any():
            break
        moved[outside] = np.clip(moved[outside], *bounds)
        free &= ~outside
    return moved


@dataclass(frozen=True)
class Constraint:
    """Figures that the areas of each group must add up to."""

    groups: Grouping
    figures: Floats
    weights: Floats | None  # None for totals, which simply add
    bounds: tuple[float, float]

    def apply(self, values: Floats, draws: Floats) -> Floats:
        """Move each row of ``values`` onto the figures, in the way that ``draws`` covary."""
        moved, far = np.empty_like(values), []
        of_area = self.groups.whole_areas("A benchmark")
        for group, areas in enumerate(members(of_area, len(self.figures))):
            figure, label, own = self.figures[group], self.groups.labels[group], draws[:, areas]
            shares = (
                np.ones(len(areas))
                if self.weights is None
                else self.weights[areas] / self.weights[areas].sum()
            )
            moved[:, areas] = _moved(
                values[:, areas], _directions(own, shares), shares, figure, self.bounds
            )
            below, centre, above = np.quantile(own @ shares, [ONE_SD[0], 0.5, ONE_SD[1]])
            tolerance = 1e-9 * (abs(figure) + np.abs(moved[:, areas]) @ shares)
            if not (np.abs(moved[:, areas] @ shares - figure) <= tolerance + 1e-15).all():
                raise DataError(
                    f"The benchmark {figure:g} for {quoted(label)} cannot be reached: the model "
                    f"gives about {centre:.4g}, each area must stay between {self.bounds[0]:g} "
                    f"and {self.bounds[1]:g}, and an area with no uncertainty cannot move. Check "
                    "its units."
                )
            if above > below and abs(figure - centre) > _FAR * (above - below) / 2:
                far.append(f"{quoted(label)} ({figure:.4g} against {centre:.4g})")
        if far:
            notify(
                f"The benchmark is over {_FAR:g} posterior SDs from the model's own value for "
                f"{listing(far, quote=False)}. Check its units and the model.",
                ModelWarning,
            )
        return moved


def shifted_summary(
    summary: dict[str, Floats], estimate: Floats, bounds: tuple[float, float]
) -> dict[str, Floats]:
    """Move a summary to new estimates, adding each squared shift to the variance."""
    old = summary["estimate"]
    sd = np.hypot(summary["sd"], estimate - old)
    stretch = np.divide(sd, summary["sd"], out=np.ones_like(sd), where=summary["sd"] > 0)
    ends = {
        name: np.clip(estimate + stretch * (summary[name] - old), *bounds)
        for name in ("median", "lower", "upper")
    }
    return {"estimate": estimate, "sd": sd, **ends}
