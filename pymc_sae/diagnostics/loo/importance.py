"""A group's likelihood with every effect integrated out that no other unit shares.

Those may be many: an area's effect, slope and spread, and its clusters' effects. So each draw's
integral is taken by importance sampling, from a normal approximation to the integrand.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import SLICE_VALUES, Floats, slices
from pymc_sae.constants.loo import (
    EACH_DRAW_NEWTON_STEPS,
    PROPOSAL_LOG_SD_INFORMATION,
    PROPOSAL_PAIRS,
    PROPOSAL_SD_FACTOR,
    TYPICAL_DRAW_NEWTON_STEPS,
)
from pymc_sae.sampling.contract import some_draws
from pymc_sae.structure.blocks import Indexed
from pymc_sae.structure.families.base import FittedRows, Scores, Values
from pymc_sae.structure.model import PartSample

# The arrays of each shape that one draw needs, which set how many draws fit in a slice.
_ARRAYS_BY_UNIT = 8
_ARRAYS_BY_EFFECT_PAIR = 4


@dataclass(frozen=True)
class _Integrand:
    """In several draws at once: the likelihood times the prior, as a function of the effects."""

    sample: PartSample
    units: FittedRows  # with the effects at 0
    values: Values
    likelihood_weight: Floats
    mean_design: Floats  # (effect, unit): what an effect of 1 adds to each unit's mean
    spread_design: Floats  # and to its log SD
    variances: Floats  # (draw, effect), of the effects' priors

    def _units_with(self, effects: Floats) -> FittedRows:
        units = self.units._replace(fitted=self.units.fitted + effects @ self.mean_design)
        if not self.spread_design.any():
            return units
        return units._replace(log_sd=units.log_sd + effects @ self.spread_design)

    def log_value(self, effects: Floats) -> Floats:
        """Give the integrand's log, without the powers of 2 pi that the proposal's cancel."""
        terms = self.sample.part.family.log_likelihood(self._units_with(effects), self.values)
        prior_deviance = effects**2 / self.variances + np.log(self.variances)
        return terms @ self.likelihood_weight - 0.5 * prior_deviance.sum(axis=1)

    def scores(self, effects: Floats) -> Scores:
        return self.sample.part.family.scores_toward_mode(self._units_with(effects), self.values)

    def information(self, scores: Scores) -> Floats:
        """Give the data's (effect, effect) information, from the first draw's scores."""
        weight = self.likelihood_weight
        from_mean = (self.mean_design * weight * scores.information[0]) @ self.mean_design.T
        from_spread = (
            PROPOSAL_LOG_SD_INFORMATION * (self.spread_design * weight) @ self.spread_design.T
        )
        return from_mean + from_spread

    def precision(self, information: Floats) -> Floats:
        """Add each draw's prior precision to the data's information."""
        return information + np.eye(len(information)) / self.variances[:, None]

    def newton_step(self, effects: Floats, scores: Scores, information: Floats) -> Floats:
        """Move the effects toward the integrand's mode."""
        from_mean = (scores.of_mean * self.likelihood_weight) @ self.mean_design.T
        from_spread = (scores.of_log_sd * self.likelihood_weight) @ self.spread_design.T
        gradient = from_mean + from_spread - effects / self.variances
        step = np.linalg.solve(self.precision(information), gradient[..., None])[..., 0]
        # Steps in a log SD or in log odds can overshoot, so no unit's moves by more than 1.
        design = self.spread_design if self.sample.part.family.has_errors else self.mean_design
        largest_move = np.abs(step @ design).max(axis=1, keepdims=True)
        return effects + step / np.maximum(largest_move, 1)

    def typical(self) -> "_Integrand":
        """Give the integrand of one draw, at the median of these."""

        def median(draws: Floats) -> Floats:
            return np.median(draws, axis=0, keepdims=True)

        units = self.units._replace(
            fitted=median(self.units.fitted), log_sd=median(self.units.log_sd)
        )
        values = {name: median(draws) for name, draws in self.values.items()}
        return replace(self, units=units, values=values, variances=median(self.variances))


def _normal_approximation(integrand: _Integrand) -> tuple[Floats, Floats]:
    """Give each draw's mode and precision. One typical draw gives a start, and the information."""
    typical = integrand.typical()
    mode = np.zeros((1, len(integrand.mean_design)))
    for _ in range(TYPICAL_DRAW_NEWTON_STEPS):
        scores = typical.scores(mode)
        information = typical.information(scores)
        mode = typical.newton_step(mode, scores, information)
    modes = np.repeat(mode, len(integrand.variances), axis=0)
    for _ in range(EACH_DRAW_NEWTON_STEPS):
        modes = integrand.newton_step(modes, integrand.scores(modes), information)
    return modes, integrand.precision(information)


def _log_integral(
    integrand: _Integrand, posterior_effects: Floats | None, rng: np.random.Generator
) -> Floats:
    """Give each draw's log integral over the effects, from antithetic normal proposals."""
    mode, precision = _normal_approximation(integrand)
    precision_root = np.linalg.cholesky(precision) / PROPOSAL_SD_FACTOR
    n_proposals = 2 * PROPOSAL_PAIRS
    z = rng.standard_normal((*mode.shape, n_proposals))
    if posterior_effects is not None:
        # With the posterior's draw among the proposals, their noise cannot bias leaving out.
        z[..., 0] = np.einsum("sab,sa->sb", precision_root, posterior_effects - mode)
    z[..., PROPOSAL_PAIRS:] = -z[..., :PROPOSAL_PAIRS]
    offsets = np.linalg.solve(precision_root.mT, z)
    log_ratios = [
        integrand.log_value(mode + offsets[..., k]) + 0.5 * (z[..., k] ** 2).sum(axis=1)
        for k in range(n_proposals)
    ]
    log_determinant = np.log(np.diagonal(precision_root, axis1=1, axis2=2)).sum(axis=1)
    return special.logsumexp(log_ratios, axis=0) - np.log(n_proposals) - log_determinant


def _unshared_effects(
    group: PartSample, whole: PartSample
) -> tuple[list[tuple[Indexed, int]], Floats]:
    """Find the independent effects that no unit outside the group has.

    Return the block and the code of each, and their (effect, unit) design.
    """
    effects = []
    design = []
    for predictor, in_group, in_whole in (
        (group.part.mean, group.mean, whole.mean),
        (group.part.spread, group.spread, whole.spread),
    ):
        for k, block in enumerate(predictor.indexed):
            if not block.prior.is_independent:
                continue
            codes, counts_in_group = np.unique(in_group.codes[:, k], return_counts=True)
            counts_in_whole = np.bincount(in_whole.codes[:, k])[codes]
            for code in codes[counts_in_group == counts_in_whole]:
                effects.append((block, code))
                has_effect = in_group.codes[:, k] == code
                design.append(np.where(has_effect, in_group.multipliers[:, k], 0.0))
    return effects, np.array(design)


def integrate_group_effects(
    group: PartSample,
    whole: PartSample,
    draws: Mapping[str, Floats],
    rng: np.random.Generator,
    *,
    from_posterior: bool,
) -> tuple[Floats, Floats]:
    """Give a group's log density in each draw: the proper one, and the one that was fitted.

    ``from_posterior`` says that the draws were given the group's responses.
    """
    family = group.part.family
    n_units = len(group.y)
    unshared, design = _unshared_effects(group, whole)
    is_in_spread = np.array([[block.to_spread] for block, _ in unshared])
    mean_design = np.where(is_in_spread, 0.0, design)
    spread_design = np.where(is_in_spread, design, 0.0)
    is_weighted = (group.likelihood_weight != 1).any()
    is_rounded = family.has_errors and group.rounding_variance.any()

    n_draws = len(draws[group.part.regression.name])
    density = np.empty(n_draws)
    as_fitted = np.empty(n_draws)
    values_per_draw = _ARRAYS_BY_UNIT * n_units + _ARRAYS_BY_EFFECT_PAIR * len(unshared) ** 2
    for batch in slices(n_draws, SLICE_VALUES // values_per_draw):
        batch_draws = some_draws(draws, batch)
        effects = np.column_stack([draws[block.name][batch, code] for block, code in unshared])
        variances = np.column_stack([draws[block.variance][batch] for block, _ in unshared])
        units = group.fitted_rows(batch_draws)
        units = units._replace(fitted=units.fitted - effects @ mean_design)
        if is_in_spread.any():
            units = units._replace(log_sd=units.log_sd - effects @ spread_design)
        integrand = _Integrand(
            group,
            units,
            family.values(batch_draws),
            group.likelihood_weight,
            mean_design,
            spread_design,
            variances,
        )
        as_fitted[batch] = _log_integral(integrand, effects if from_posterior else None, rng)
        if is_weighted or is_rounded:
            unrounded = units._replace(rounding_variance=np.zeros(n_units))
            proper = replace(integrand, units=unrounded, likelihood_weight=np.ones(n_units))
            density[batch] = _log_integral(proper, None, rng)
        else:
            density[batch] = as_fitted[batch]
    return density, as_fitted
