"""A quick approximate fit of one part. It shapes the coordinates, and never the posterior."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse, special
from scipy.sparse.linalg import splu

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae.data.regression.robust import robust_sd
from pymc_sae.structure.families.base import Units
from pymc_sae.structure.layout import Layout

_ROUNDS = 8
_GRID = np.linspace(-16, 12, 141)  # log variances, about the least that the data can detect


@dataclass(frozen=True)
class Shrunken:
    """One block's coefficients as independent estimates: pull / information, each."""

    information: Floats
    pull: Floats
    positions: Ints | None = None  # of a dense block, with the rotation that makes them so
    rotation: Floats | None = None

    def log_variance(self, scale: float) -> Floats:
        """Give the 16%, 50% and 84% points of the log variance's posterior."""
        seen = self.information > 0
        d, t = self.information[seen], self.pull[seen]
        if len(d) > 2000:  # an even subset, counted for all
            d, t = d[:: len(d) // 1000], t[:: len(d) // 1000]
        grid = _GRID + np.log(min(scale**2, 1 / np.median(d) if d.size else np.inf))
        for _ in range(2):
            variance = np.exp(grid)[:, None]
            terms = t**2 * variance / (1 + variance * d) - np.log1p(variance * d)
            density = 0.5 * terms.sum(axis=1) * seen.sum() / max(len(d), 1)
            if np.isfinite(scale):
                density += 0.5 * grid - 2.5 * np.log1p(variance[:, 0] / (4 * scale**2))
            else:  # flat, though kept proper for when a user's prior is what makes it so
                density += grid - np.log1p(np.exp(grid - grid[-1] + 6)) * (len(d) < 5)
            mass = np.exp(density - density.max())
            cdf = (np.cumsum(mass) - mass / 2) / mass.sum()
            points = np.interp([0.16, 0.5, 0.84], cdf, grid)
            ends = np.interp([1e-4, 1 - 1e-4], cdf, grid)
            grid = np.linspace(ends[0] - 0.2, ends[1] + 0.2, len(grid))
        return points


class Regression:
    """A weighted regression on dense columns and indexed effects, with normal priors."""

    def __init__(
        self, x: Floats, fixed: Floats, owner: Ints, effects: sparse.csr_array, parent: Ints
    ) -> None:
        self.x, self.fixed, self.effects, self.parent = x, fixed, effects, parent
        self.owner, self.effect_owner = owner[: x.shape[1]], owner[x.shape[1] :]
        self.dense, self.indexed = np.zeros(x.shape[1]), np.zeros(effects.shape[1])

    @property
    def fitted(self) -> Floats:
        """The current fit."""
        return self.x @ self.dense + self.effects @ self.indexed

    def solve(self, weights: Floats, score: Floats, variances: Floats, reach: float) -> None:
        """Take a Newton step, which moves no fitted value by more than ``reach``."""
        before, self.variances = self.fitted, variances
        target = weights * before + score
        weighted = self.effects.T.multiply(weights).tocsr()
        self.gram, self.coupling = weighted @ self.effects, weighted @ self.x
        own_prior = np.where(self.owner >= 0, 1 / variances[self.owner], self.fixed)
        root = self.x * np.sqrt(weights)[:, None]
        precision, pull = root.T @ root + np.diag(own_prior), self.x.T @ target
        self.effect_pull, solved = self.effects.T @ target, np.zeros((0, len(pull) + 1))
        if len(self.indexed):
            inner = splu((self.gram + sparse.diags_array(1 / variances[self.effect_owner])).tocsc())
            solved = inner.solve(np.column_stack([self.coupling, self.effect_pull]))
        precision -= self.coupling.T @ solved[:, :-1]
        precision[np.diag_indices_from(precision)] *= 1 + 1e-11
        self.covariance = linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(pull)))
        self.mode = self.covariance @ (pull - self.coupling.T @ solved[:, -1])
        self.effect_mode = solved[:, -1] - solved[:, :-1] @ self.mode
        moved = np.abs(self.x @ self.mode + self.effects @ self.effect_mode - before).max()
        share = min(1, reach / max(moved, 1e-300))
        self.dense = self.dense + share * (self.mode - self.dense)
        self.indexed = self.indexed + share * (self.effect_mode - self.indexed)

    def own_terms(self) -> tuple[Floats, Floats]:
        """Give each effect's information, and its pull when the dense coefficients are 0.

        Areas with clusters have none of their own. Other blocks' effects are held at the mode.
        """
        information, is_child = self.gram.diagonal(), self.parent >= 0
        pull = self.effect_pull - self.gram @ self.effect_mode + information * self.effect_mode
        pull[is_child] += information[is_child] * self.effect_mode[self.parent[is_child]]
        if is_child.any():
            is_area = self.effect_owner == 0
            information, pull = information * ~is_area, pull * ~is_area
        return information, pull

    def blocks(self) -> dict[int, Shrunken]:
        """Give each learned block's estimates, with the other blocks integrated out or held."""
        found = {}
        for k in np.unique(self.owner[self.owner >= 0]).tolist():
            at = np.flatnonzero(self.owner == k)
            spreads, rotation = np.linalg.eigh(self.covariance[np.ix_(at, at)])
            spreads = np.clip(spreads, 1e-14 * self.variances[k], self.variances[k])
            information = 1 / spreads - 1 / self.variances[k]
            information[information * self.variances[k] < 1e-9] = 0
            pull = (information > 0) * (self.mode[at] @ rotation) / spreads
            found[k] = Shrunken(information, pull, at, rotation)
        information, pull = self.own_terms()
        pull = (information > 0) * (pull - self.coupling @ self.mode)
        if (children := np.flatnonzero(self.parent >= 0)).size:
            area, d, t = self.parent[children], information[children], pull[children]
            kept = 1 / (1 + self.variances[1] * d)
            information = information + sum_by(area, kept * d, len(pull))
            pull = pull + sum_by(area, kept * t, len(pull))
            # What the area's other clusters say of its effect is noise to this one.
            doubt = 1 / (1 / self.variances[0] + np.maximum(information[area] - kept * d, 0))
            information[children] = d / (1 + d * doubt)
            pull[children] = (t - d * doubt * (pull[area] - kept * t)) / (1 + d * doubt)
        for k in np.unique(self.effect_owner).tolist():
            found[k] = Shrunken(information[self.effect_owner == k], pull[self.effect_owner == k])
        return found


@dataclass(frozen=True)
class Pilot:
    """The fit. The spread's last dense coefficient is the errors' overall log SD, from 0."""

    mean: Regression
    spread: Regression
    errors: Floats
    log_variances: Floats  # (variance, 3), as in `Shrunken.log_variance`


def _regressions(layout: Layout) -> tuple[Regression, Regression]:
    (n, p), n_dense = layout.x.shape, len(layout.fixed_precision)
    rows = np.broadcast_to(np.arange(n), layout.codes.shape).ravel()
    entries = layout.multipliers.ravel(), (rows, layout.codes.ravel())
    effects = sparse.csr_array(entries, (n, len(layout.parent)))
    cut, owner, fixed = layout.starts[layout.n_mean_indexed], layout.owner, layout.fixed_precision
    mean_owner = np.r_[owner[:p], owner[n_dense : n_dense + cut]]
    spread_owner = np.r_[owner[p:n_dense], -1, owner[n_dense + cut :]]
    z = np.column_stack([layout.z, np.ones(n)])
    return (
        Regression(layout.x, fixed[:p], mean_owner, effects[:, :cut], layout.parent[:cut]),
        Regression(z, np.r_[fixed[p:], 1.0], spread_owner, effects[:, cut:], layout.parent[cut:]),
    )


def _fit_errors(layout: Layout, squares: Floats, errors: Floats) -> Floats:
    """Take a few EM steps for the law's parameters."""
    power, total, least = layout.power, layout.power.sum(), 1e-12 * np.median(squares) + 1e-300
    if not layout.part.law.is_mixture:
        return np.array([max(power @ squares / total, least)] * 2 + [1.0])
    narrow, wide, p = errors
    for _ in range(4):
        odds = special.logit(p) + 0.5 * (np.log(wide / narrow) - squares * (1 / narrow - 1 / wide))
        is_narrow = power * special.expit(odds)
        count = is_narrow.sum()
        p = np.clip(count / total, 0.05, 1 - 0.5 / max(total, 2))
        narrow = max(is_narrow @ squares / (count + 1e-9), least)
        wide = max((power - is_narrow) @ squares / (total - count + 1e-9), 2 * narrow)
    return np.array([narrow, wide, p])


def fit_pilot(layout: Layout) -> Pilot:
    """Alternate between the mean, the spread, the law and the variances."""
    law, power, (mean, spread) = layout.part.law, layout.power, _regressions(layout)
    first = (layout.y - layout.base) * np.exp(-layout.offset)
    typical = (robust_sd(first) or layout.part.scale) ** 2
    errors = np.array([0.5 * typical, 5 * typical, 0.8 if law.is_mixture else 1.0])
    guess = typical * np.exp(2 * layout.offset.mean()) if law.variances else 1.0
    points = np.log(np.where(np.isfinite(layout.scales), layout.scales**2 / 2, guess / 3))
    log_variances = np.tile(points[:, None], 3)
    blur = layout.blur

    def units() -> Units:
        return Units(layout.y, layout.base + mean.fitted, layout.offset + spread.fitted, blur)

    for _ in range(_ROUNDS):
        variances = np.exp(log_variances[:, 1])
        score, weights, _ = law.scores(units(), errors)
        mean.solve(power * weights, power * score, variances, np.inf if law.variances else 4)
        blocks = mean.blocks()
        if law.variances:
            # Residuals are smaller than errors, by the doubt about the fitted values.
            used = np.isinf(layout.part.mean.dense[0].scale) * len(layout.first_beta) + sum(
                (1 - 1 / (1 + variances[k] * own.information)).sum() for k, own in blocks.items()
            )
            blur = layout.blur + min(used / len(power), 0.9) / np.median(weights)
            errors = _fit_errors(layout, units().squares, errors)
            score = law.scores(units(), errors)[2]
            information = np.clip(np.mean(score**2), 1, 2) if law.is_mixture else 2
            spread.solve(power * information, power * score, variances, 1)
            errors[:2] *= np.exp(2 * spread.dense[-1])
            spread.effect_pull = spread.effect_pull - spread.coupling[:, -1] * spread.mode[-1]
            spread.dense[-1] = spread.mode[-1] = 0
            blocks |= spread.blocks()
        for k, block in blocks.items():
            log_variances[k] = block.log_variance(layout.scales[k])
    if not law.variances:
        spread.solve(np.zeros(len(power)), np.zeros(len(power)), variances, 1)
    return Pilot(mean, spread, errors, log_variances)
