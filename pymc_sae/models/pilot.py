"""A quick approximate fit of one part. It shapes the coordinates, and never the posterior.

An estimate is held as its information d and its canonical mean t, which is d times the estimate.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae.constants.priors import SD_PRIOR_DF
from pymc_sae.data.regression.robust import robust_sd
from pymc_sae.structure.blocks import Block
from pymc_sae.structure.families.base import FittedRows
from pymc_sae.structure.layout import Layout

_ROUNDS = 8
_LONGEST_STEP = 4.0  # in log odds or the like, where a full Newton step can overshoot
_LONGEST_LOG_SD_STEP = 1.0
_MOST_LEVERAGE = 0.9
_NORMAL_LOG_SD_INFORMATION = 2.0  # of one normal error
_LEAST_LOG_SD_INFORMATION = 1.0  # of one error with long tails
_JITTER = 1e-11  # relative, on a precision's diagonal, in case columns are nearly collinear
_LEAST_VARIANCE_SHARE = 1e-14  # of a posterior variance in the prior one: less is rounding error
_LEAST_INFORMATION = 1e-9  # relative to the prior's precision: less counts as none

# A block's log variance has its posterior tabulated on a grid, and then on a finer one.
_GRID = np.linspace(-16, 12, 141)  # about the log of the least variance that the data can detect
_GRID_TAIL = 1e-4  # the finer grid leaves out this probability at each end,
_GRID_MARGIN = 0.2  # but for this margin
_QUANTILES = (0.16, 0.5, 0.84)  # for a normal, the mean and one SD to each side
_SUBSET_SIZE = 1000  # over twice as many estimates are thinned to about so many
# A flat prior on the variance of fewer estimates gives a posterior with no mean, or an improper one
# that a user's prior must mend. The prior then tapers off, from this far below the grid's end.
_FEWEST_FOR_FLAT_PRIOR = 5
_TAPER_DISTANCE = 6

# The numbers of the first two variances, in a part with clusters.
_AREAS = 0
_CLUSTERS = 1


def _log_prior(grid: Floats, scale: float, n_estimates: int) -> Floats:
    """Return the log prior density of log variances: from a half-t on the SD, or else flat."""
    if np.isfinite(scale):
        ratio = np.exp(grid) / (SD_PRIOR_DF * scale**2)
        return 0.5 * grid - (SD_PRIOR_DF + 1) / 2 * np.log1p(ratio)
    if n_estimates < _FEWEST_FOR_FLAT_PRIOR:
        return grid - np.log1p(np.exp(grid - grid[-1] + _TAPER_DISTANCE))
    return grid


@dataclass(frozen=True)
class Shrunken:
    """One block's coefficients as independent estimates."""

    information: Floats
    canonical_mean: Floats
    positions: Ints | None = None  # of a dense block, with the rotation that makes them so
    rotation: Floats | None = None

    def log_variance(self, scale: float) -> Floats:
        """Return the 16%, 50% and 84% points of the log variance's posterior."""
        is_informed = self.information > 0
        d = self.information[is_informed]
        t = self.canonical_mean[is_informed]
        n_informed = len(d)
        if n_informed > 2 * _SUBSET_SIZE:
            stride = n_informed // _SUBSET_SIZE
            d = d[::stride]
            t = t[::stride]

        def cdf_on(grid: Floats) -> Floats:
            variance = np.exp(grid)[:, None]
            terms = t**2 * variance / (1 + variance * d) - np.log1p(variance * d)
            log_likelihood = 0.5 * terms.sum(axis=1) * n_informed / max(len(d), 1)
            log_density = log_likelihood + _log_prior(grid, scale, len(d))
            mass = np.exp(log_density - log_density.max())
            return (np.cumsum(mass) - mass / 2) / mass.sum()

        detectable = 1 / np.median(d) if d.size else np.inf
        coarse = _GRID + np.log(min(scale**2, detectable))
        low, high = np.interp([_GRID_TAIL, 1 - _GRID_TAIL], cdf_on(coarse), coarse)
        fine = np.linspace(low - _GRID_MARGIN, high + _GRID_MARGIN, len(coarse))
        return np.interp(_QUANTILES, cdf_on(fine), fine)


class WeightedRegression:
    """A weighted regression on dense columns and indexed effects, with normal priors.

    The arguments are as in `Layout`. `solve` finds the posterior's mode, and moves the current
    coefficients, ``dense`` and ``indexed``, toward it.
    """

    def __init__(
        self,
        x: Floats,
        fixed_precision: Floats,
        owner: Ints,
        effects: sparse.csr_array,
        parent: Ints,
    ) -> None:
        n_dense = x.shape[1]
        self.x = x
        self.fixed_precision = fixed_precision
        self.effects = effects
        self.parent = parent
        self.owner = owner[:n_dense]
        self.effect_owner = owner[n_dense:]
        self.dense = np.zeros(n_dense)
        self.indexed = np.zeros(effects.shape[1])

    @property
    def fitted(self) -> Floats:
        """The current fit."""
        return self.x @ self.dense + self.effects @ self.indexed

    def solve(self, weights: Floats, score: Floats, variances: Floats, longest_step: float) -> None:
        """Take a Newton step, which moves no fitted value by more than ``longest_step``."""
        self.variances = variances
        before = self.fitted
        self._find_mode(weights, weights * before + score)
        full_step = np.abs(self.x @ self.mode + self.effects @ self.effect_mode - before).max()
        share = longest_step / full_step if full_step > longest_step else 1
        self.dense = self.dense + share * (self.mode - self.dense)
        self.indexed = self.indexed + share * (self.effect_mode - self.indexed)

    def _find_mode(self, weights: Floats, weighted_response: Floats) -> None:
        """Solve the mixed model equations, with the effects eliminated first."""
        weighted_effects = self.effects.T.multiply(weights).tocsr()
        self.gram = weighted_effects @ self.effects
        self.coupling = weighted_effects @ self.x
        self.effect_canonical_mean = self.effects.T @ weighted_response
        effect_slopes, effects_at_zero = self._effects_given_dense()

        is_learned = self.owner >= 0
        prior_precision = np.where(is_learned, 1 / self.variances[self.owner], self.fixed_precision)
        root = self.x * np.sqrt(weights)[:, None]
        precision = root.T @ root + np.diag(prior_precision)
        precision -= self.coupling.T @ effect_slopes
        precision[np.diag_indices_from(precision)] *= 1 + _JITTER
        canonical_mean = self.x.T @ weighted_response - self.coupling.T @ effects_at_zero
        self.covariance = linalg.cho_solve(linalg.cho_factor(precision), np.eye(len(precision)))
        self.mode = self.covariance @ canonical_mean
        self.effect_mode = effects_at_zero - effect_slopes @ self.mode

    def _effects_given_dense(self) -> tuple[Floats, Floats]:
        """Return how the effects' mode falls as the dense coefficients rise, and it at 0."""
        if not len(self.indexed):
            return np.zeros((0, len(self.dense))), np.zeros(0)
        precision = self.gram + sparse.diags_array(1 / self.variances[self.effect_owner])
        right_sides = np.column_stack([self.coupling, self.effect_canonical_mean])
        solved = splu(precision.tocsc()).solve(right_sides)
        return solved[:, :-1], solved[:, -1]

    def effect_terms(self) -> tuple[Floats, Floats]:
        """Return each effect's information, and its canonical mean when the dense ones are 0.

        Areas with clusters have neither, apart from their clusters'. Other blocks' effects are held
        at the mode.
        """
        information = self.gram.diagonal()
        canonical_mean = self.effect_canonical_mean - self.gram @ self.effect_mode
        canonical_mean += information * self.effect_mode
        is_cluster = self.parent >= 0
        if is_cluster.any():
            area_effects = self.effect_mode[self.parent[is_cluster]]
            canonical_mean[is_cluster] += information[is_cluster] * area_effects
            is_area = self.effect_owner == _AREAS
            information = np.where(is_area, 0.0, information)
            canonical_mean = np.where(is_area, 0.0, canonical_mean)
        return information, canonical_mean

    def blocks(self) -> dict[int, Shrunken]:
        """Return each learned block's estimates, with the other blocks integrated out or held."""
        dense_numbers = np.unique(self.owner[self.owner >= 0]).tolist()
        blocks = {number: self._dense_block(number) for number in dense_numbers}
        information, at_zero = self.effect_terms()
        canonical_mean = np.where(information > 0, at_zero - self.coupling @ self.mode, 0.0)
        if (self.parent >= 0).any():
            information, canonical_mean = self._unnested(information, canonical_mean)
        for number in np.unique(self.effect_owner).tolist():
            in_block = self.effect_owner == number
            blocks[number] = Shrunken(information[in_block], canonical_mean[in_block])
        return blocks

    def _dense_block(self, number: int) -> Shrunken:
        """Rotate a block to independent values, and take the prior out of their posterior."""
        positions = np.flatnonzero(self.owner == number)
        prior_variance = self.variances[number]
        variances, rotation = np.linalg.eigh(self.covariance[np.ix_(positions, positions)])
        variances = np.clip(variances, _LEAST_VARIANCE_SHARE * prior_variance, prior_variance)
        information = 1 / variances - 1 / prior_variance
        information[information * prior_variance < _LEAST_INFORMATION] = 0
        canonical_mean = np.where(information > 0, self.mode[positions] @ rotation / variances, 0.0)
        return Shrunken(information, canonical_mean, positions, rotation)

    def _unnested(self, information: Floats, canonical_mean: Floats) -> tuple[Floats, Floats]:
        """Integrate the clusters out of each area's estimate, and the area out of a cluster's."""
        clusters = np.flatnonzero(self.parent >= 0)
        area = self.parent[clusters]
        d = information[clusters]
        t = canonical_mean[clusters]
        shrinkage = 1 / (1 + self.variances[_CLUSTERS] * d)
        information = information + sum_by(area, shrinkage * d, len(information))
        canonical_mean = canonical_mean + sum_by(area, shrinkage * t, len(information))

        # A cluster's rows estimate its effect plus its area's. So the area's posterior mean, given
        # its other clusters, is taken from that estimate, and its posterior variance is added.
        others_information = np.maximum(information[area] - shrinkage * d, 0)
        others_canonical_mean = canonical_mean[area] - shrinkage * t
        area_variance = 1 / (1 / self.variances[_AREAS] + others_information)
        inflation = 1 + d * area_variance
        information[clusters] = d / inflation
        canonical_mean[clusters] = (t - d * area_variance * others_canonical_mean) / inflation
        return information, canonical_mean


@dataclass(frozen=True)
class Pilot:
    """The fit. The spread's last dense coefficient is the errors' overall log SD, from 0."""

    mean: WeightedRegression
    spread: WeightedRegression
    values: dict[str, float]  # the family's parameters
    log_variances: Floats  # (variance, 3), as in `Shrunken.log_variance`

    def variance_of(self, block: Block, layout: Layout) -> float:
        """Return the prior variance at which a block was last fitted."""
        if not block.learned:
            return block.prior.scale**2
        return float(self.mean.variances[layout.part.variances.index(block.variance)])


def _regressions(layout: Layout) -> tuple[WeightedRegression, WeightedRegression]:
    """Return the regressions of the mean and of the log SD, which gains an intercept."""
    n, p = layout.x.shape
    n_dense = len(layout.fixed_precision)
    rows = np.broadcast_to(np.arange(n), layout.codes.shape).ravel()
    entries = layout.multipliers.ravel(), (rows, layout.codes.ravel())
    effects = sparse.csr_array(entries, (n, len(layout.parent)))
    effect_owner = layout.owner[n_dense:]
    n_mean_effects = layout.starts[layout.n_mean_indexed]
    mean = WeightedRegression(
        x=layout.x,
        fixed_precision=layout.fixed_precision[:p],
        owner=np.r_[layout.owner[:p], effect_owner[:n_mean_effects]],
        effects=effects[:, :n_mean_effects],
        parent=layout.parent[:n_mean_effects],
    )
    spread = WeightedRegression(
        x=np.column_stack([layout.z, np.ones(n)]),
        fixed_precision=np.r_[layout.fixed_precision[p:], 1.0],
        owner=np.r_[layout.owner[p:n_dense], -1, effect_owner[n_mean_effects:]],
        effects=effects[:, n_mean_effects:],
        parent=layout.parent[n_mean_effects:],
    )
    return mean, spread


def _first_log_variances(layout: Layout, residual_variance: float) -> Floats:
    """Guess each block's log variance, as `Shrunken.log_variance` gives them."""
    if layout.part.family.has_errors:
        unexplained = residual_variance * np.exp(2 * layout.offset.mean())
    else:
        unexplained = 1.0
    guesses = np.where(np.isfinite(layout.scales), layout.scales**2 / 2, unexplained / 3)
    return np.tile(np.log(guesses)[:, None], len(_QUANTILES))


def _fitted_variance(
    layout: Layout, blocks: dict[int, Shrunken], variances: Floats, information: Floats
) -> float:
    """Return a typical fitted value's variance, by which residuals are smaller than errors."""
    n_flat = len(layout.first_beta) if layout.part.mean.dense[0].prior.is_flat else 0
    n_effective = sum(
        (1 - 1 / (1 + variances[number] * block.information)).sum()
        for number, block in blocks.items()
    )
    leverage = min((n_flat + n_effective) / len(layout.y), _MOST_LEVERAGE)
    return float(leverage / np.median(information))


def _refit_spread(
    layout: Layout, spread: WeightedRegression, score: Floats, variances: Floats
) -> float:
    """Take a step for the log SD. Return its overall level, which is taken out of the fit."""
    information = _NORMAL_LOG_SD_INFORMATION
    if layout.part.family.resists_outliers:
        information = np.clip(np.mean(score**2), _LEAST_LOG_SD_INFORMATION, information)
    weights = layout.likelihood_weight
    spread.solve(weights * information, weights * score, variances, _LONGEST_LOG_SD_STEP)
    level = spread.dense[-1]
    spread.effect_canonical_mean -= spread.coupling[:, -1] * spread.mode[-1]
    spread.dense[-1] = spread.mode[-1] = 0
    return float(level)


def fit_pilot(layout: Layout) -> Pilot:
    """Alternate between the mean, the family's parameters, the spread and the variances."""
    family = layout.part.family
    weights = layout.likelihood_weight
    mean, spread = _regressions(layout)
    residuals = (family.on_link_scale(layout.y) - layout.base) * np.exp(-layout.offset)
    residual_variance = (robust_sd(residuals) or layout.part.scale) ** 2
    values = family.first_guess(residual_variance)
    log_variances = _first_log_variances(layout, residual_variance)
    added_variance = layout.rounding_variance
    longest_step = np.inf if family.has_errors else _LONGEST_STEP

    def fitted_rows() -> FittedRows:
        log_sd = layout.offset + spread.fitted
        return FittedRows(layout.y, layout.base + mean.fitted, log_sd, added_variance)

    for _ in range(_ROUNDS):
        variances = np.exp(log_variances[:, 1])
        score, information, _ = family.scores_toward_mode(fitted_rows(), values)
        mean.solve(weights * information, weights * score, variances, longest_step)
        blocks = mean.blocks()
        if family.has_errors:
            of_fit = _fitted_variance(layout, blocks, variances, information)
            added_variance = layout.rounding_variance + of_fit
        values = family.improved(fitted_rows(), weights, values)
        if family.has_errors:
            score = family.scores(fitted_rows(), values).of_log_sd
            level = _refit_spread(layout, spread, score, variances)
            for name in family.variances:
                values[name] *= np.exp(2 * level)
            blocks |= spread.blocks()
        for number, block in blocks.items():
            log_variances[number] = block.log_variance(layout.scales[number])
    if not family.has_errors:  # the spread is its prior, which the coordinates still need
        no_data = np.zeros(len(weights))
        spread.solve(no_data, no_data, variances, _LONGEST_LOG_SD_STEP)
    return Pilot(mean, spread, values, log_variances)
