"""A quick approximate fit of one part. It shapes the coordinates, and never the posterior.

An estimate is held as its information d and its canonical mean t, which is d times the estimate.
"""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae.data.regression.robust import robust_sd
from pymc_sae.models.markov_field.solving import ConstrainedSolver
from pymc_sae.models.markov_field.variances import JointPosterior, stepped_log_variances
from pymc_sae.models.shrunken import QUANTILES, Shrunken
from pymc_sae.structure.blocks import Block
from pymc_sae.structure.families.base import FittedRows
from pymc_sae.structure.layout import Layout
from pymc_sae.structure.priors.base import SparsePrecision

_ROUNDS = 8
_TIED_ROUNDS = 12  # their variances move by steps, and not straight to their posterior
_LONGEST_STEP = 4.0  # in log odds or the like, where a full Newton step can overshoot
_LONGEST_LOG_SD_STEP = 1.0
_MOST_LEVERAGE = 0.9
_NORMAL_LOG_SD_INFORMATION = 2.0  # of one normal error
_LEAST_LOG_SD_INFORMATION = 1.0  # of one error with long tails
_JITTER = 1e-11  # relative, on a precision's diagonal, in case columns are nearly collinear
_LEAST_VARIANCE_SHARE = 1e-14  # of a posterior variance in the prior one: less is rounding error
_LEAST_INFORMATION = 1e-9  # relative to the prior's precision: less counts as none

# The numbers of the first two variances, in a part with clusters.
_AREAS = 0
_CLUSTERS = 1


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
        ties: SparsePrecision | None = None,
    ) -> None:
        self.ties = ties  # the effects' prior at variances of 1, unless all are independent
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
        self.effect_slopes = effect_slopes

    @cached_property
    def unit_precision(self) -> sparse.csr_array:
        """The effects' prior precision at variances of 1, where some are tied."""
        assert self.ties is not None
        return sparse.csr_array(self.ties.differences.T @ self.ties.differences)

    @property
    def effect_prior_precision(self) -> sparse.sparray:
        """The effects' prior precision, at the current variances."""
        precision = sparse.diags_array(1 / self.variances[self.effect_owner])
        return precision if self.ties is None else precision @ self.unit_precision

    @property
    def posterior(self) -> JointPosterior:
        """The normal approximation, where some effects are tied."""
        assert self.ties is not None
        of_dense = np.where(self.owner >= 0, 1 / self.variances[self.owner], 0.0)
        return JointPosterior(
            self._solver,
            self.ties.sums,
            self.effect_slopes,
            self.covariance,
            mode=np.r_[self.mode, self.effect_mode],
            owner=np.r_[self.owner, self.effect_owner],
            prior_precision=sparse.block_diag(
                [sparse.diags_array(of_dense), self.effect_prior_precision], "csr"
            ),
        )

    def _effects_given_dense(self) -> tuple[Floats, Floats]:
        """Return how the effects' mode falls as the dense coefficients rise, and it at 0."""
        if not len(self.indexed):
            return np.zeros((0, len(self.dense))), np.zeros(0)
        precision = self.gram + self.effect_prior_precision
        right_sides = np.column_stack([self.coupling, self.effect_canonical_mean])
        if self.ties is None:
            solved = splu(precision.tocsc()).solve(right_sides)
        else:
            self._solver = ConstrainedSolver(precision, self.ties.sums)
            solved = self._solver.solve(right_sides)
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


def _ties(layout: Layout) -> SparsePrecision | None:
    """Return the prior of all the mean's effects at variances of 1, if any block is tied."""
    if not layout.field:
        n_effects = int(layout.starts[layout.n_mean_indexed])
        return SparsePrecision.independent(n_effects) if layout.roots else None
    here = layout.field_effects
    n_later = int(layout.starts[layout.n_mean_indexed]) - here.stop
    of_field = [
        block.prior.sparse_precision() or SparsePrecision.independent(block.size)
        for block in layout.field
    ]
    priors = [
        SparsePrecision.independent(here.start),
        *of_field,
        SparsePrecision.independent(n_later),
    ]
    differences, sums = zip(*priors, strict=True)
    return SparsePrecision(sparse.block_diag(differences, "csr"), sparse.block_diag(sums, "csr"))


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
        ties=_ties(layout),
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
    return np.tile(np.log(guesses)[:, None], len(QUANTILES))


def _effective_number(blocks: dict[int, Shrunken], variances: Floats) -> float:
    """Count the shrunken coefficients that the data determine."""
    return sum(
        (1 - 1 / (1 + variances[number] * block.information)).sum()
        for number, block in blocks.items()
    )


def _step_variances(layout: Layout, posterior: JointPosterior, log_variances: Floats) -> float:
    """Move all the mean's variances together. Return that count, as it was before the step."""
    effective_numbers = posterior.effective_numbers()
    of_mean = slice(len(effective_numbers))
    in_field = [block.variance for block in layout.field]
    log_variances[of_mean] = stepped_log_variances(
        posterior,
        effective_numbers,
        np.exp(log_variances[of_mean, 1]),
        layout.scales[of_mean],
        np.isin(layout.part.variances[of_mean], in_field),
    )
    return float(effective_numbers.sum())


def _fitted_variance(layout: Layout, n_effective: float, information: Floats) -> float:
    """Return a typical fitted value's variance, by which residuals are smaller than errors."""
    n_flat = len(layout.first_beta) if layout.part.mean.dense[0].prior.is_flat else 0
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

    for _ in range(_ROUNDS if mean.ties is None else _TIED_ROUNDS):
        variances = np.exp(log_variances[:, 1])
        score, information, _ = family.scores_toward_mode(fitted_rows(), values)
        mean.solve(weights * information, weights * score, variances, longest_step)
        if mean.ties is None:
            blocks = mean.blocks()
            n_effective = _effective_number(blocks, variances)
        else:
            blocks = {}
            n_effective = _step_variances(layout, mean.posterior, log_variances)
        if family.has_errors:
            of_fit = _fitted_variance(layout, n_effective, information)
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
