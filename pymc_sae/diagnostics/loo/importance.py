"""A group's likelihood with every effect integrated out that no other unit shares.

Those may be many: an area's effect, slope and spread, and its clusters' effects. So each draw's
integral is taken by importance sampling, from a normal law fitted to the integrand.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import BLOCK_VALUES, Floats, blocks
from pymc_sae.sampling.contract import some_draws
from pymc_sae.structure.families.base import Units
from pymc_sae.structure.model import PartSample

_PAIRS = 6  # of opposite proposals, in each draw
_WIDER = 1.08  # than the fitted normal
_SPREAD_INFORMATION = 1.6  # of one unit, on its log SD


@dataclass(frozen=True)
class _Integrand:
    """In several draws at once: the likelihood times the prior, as a function of the effects."""

    sample: PartSample
    units: Units  # with the effects at 0
    errors: Floats
    power: Floats
    to_mean: Floats  # (effect, unit)
    to_spread: Floats
    variances: Floats  # (draw, effect)

    def _at(self, effects: Floats) -> Units:
        units = self.units._replace(fitted=self.units.fitted + effects @ self.to_mean)
        if not self.to_spread.any():
            return units
        return units._replace(log_sd=units.log_sd + effects @ self.to_spread)

    def log_value(self, effects: Floats) -> Floats:
        terms = self.sample.part.law.log_likelihood(self._at(effects), self.errors[:, None])
        prior = effects**2 / self.variances + np.log(self.variances)
        return terms @ self.power - 0.5 * prior.sum(axis=1)

    def climb(self, effects: Floats, information: Floats | None) -> tuple[Floats, Floats]:
        """Take a Newton step. Without the data's ``information``, find it at the first draw."""
        slope, weight, widening = self.sample.part.law.scores(
            self._at(effects), self.errors[:, None]
        )
        if information is None:
            information = (self.to_mean * self.power * weight[0]) @ self.to_mean.T
            information += _SPREAD_INFORMATION * (self.to_spread * self.power) @ self.to_spread.T
        gradient = (slope * self.power) @ self.to_mean.T + (
            widening * self.power
        ) @ self.to_spread.T
        gradient -= effects / self.variances
        step = np.linalg.solve(self.precision(information), gradient[..., None])[..., 0]
        # Steps in a log SD or in log odds can overshoot.
        bounded = self.to_spread if self.sample.part.law.variances else self.to_mean
        reach = np.maximum(np.abs(step @ bounded).max(axis=1, keepdims=True), 1)
        return effects + step / reach, information

    def precision(self, information: Floats) -> Floats:
        return information + np.eye(len(information)) / self.variances[:, None]

    def typical(self) -> "_Integrand":
        """Give one draw in the middle of these."""
        fitted, log_sd, errors, variances = (
            np.median(own, axis=0, keepdims=True)
            for own in (self.units.fitted, self.units.log_sd, self.errors, self.variances)
        )
        units = self.units._replace(fitted=fitted, log_sd=log_sd)
        return replace(self, units=units, errors=errors, variances=variances)


def _log_integral(integrand: _Integrand, own: Floats | None, rng: np.random.Generator) -> Floats:
    typical, mode = integrand.typical(), np.zeros((1, len(integrand.to_mean)))
    for _ in range(12):
        mode, information = typical.climb(mode, None)
    mode = np.repeat(mode, len(integrand.variances), axis=0)
    for _ in range(2):
        mode = integrand.climb(mode, information)[0]
    root = np.linalg.cholesky(integrand.precision(information)) / _WIDER
    noise = rng.standard_normal((*mode.shape, 2 * _PAIRS))
    if own is not None:  # with the posterior's own draw among them, noise cannot bias leaving out
        noise[..., 0] = np.einsum("sab,sa->sb", root, own - mode)
    noise[..., _PAIRS:] = -noise[..., :_PAIRS]
    steps = np.linalg.solve(root.mT, noise)
    ratios = [
        integrand.log_value(mode + steps[..., k]) + 0.5 * (noise[..., k] ** 2).sum(axis=1)
        for k in range(2 * _PAIRS)
    ]
    log_volume = np.log(np.diagonal(root, axis1=1, axis2=2)).sum(axis=1)
    return special.logsumexp(ratios, axis=0) - np.log(2 * _PAIRS) - log_volume


def integrate_own_effects(
    group: PartSample,
    whole: PartSample,
    draws: Mapping[str, Floats],
    errors: Floats,
    rng: np.random.Generator,
    *,
    from_posterior: bool,
) -> Floats:
    """Give a group's log density, proper and as it was fitted, as (2, draw).

    ``from_posterior`` says that the draws were given the group's responses.
    """
    owned, columns = [], []
    for total, here, everywhere in (
        (group.part.mean, group.mean, whole.mean),
        (group.part.spread, group.spread, whole.spread),
    ):
        for k, block in enumerate(total.indexed):
            inside, counts = np.unique(here.codes[:, k], return_counts=True)
            for code in inside[counts == np.bincount(everywhere.codes[:, k])[inside]]:
                owned.append((block, code))
                columns.append((here.codes[:, k] == code) * here.multipliers[:, k])
    in_spread = np.array([[block.to_spread] for block, _ in owned])
    to_mean, to_spread = np.array(columns) * ~in_spread, np.array(columns) * in_spread

    results = np.empty((2, len(errors)))
    for some in blocks(len(errors), BLOCK_VALUES // (8 * len(group.y) + 4 * len(owned) ** 2)):
        own = np.column_stack([draws[block.name][some, code] for block, code in owned])
        variances = np.column_stack([draws[block.variance][some] for block, _ in owned])
        units = group.units(some_draws(draws, some))
        log_sd = units.log_sd - own @ to_spread if in_spread.any() else units.log_sd
        units = units._replace(fitted=units.fitted - own @ to_mean, log_sd=log_sd)
        integrand = _Integrand(
            group, units, errors[some], group.power, to_mean, to_spread, variances
        )
        results[:, some] = _log_integral(integrand, own if from_posterior else None, rng)
        if (group.power != 1).any() or (group.part.law.variances and group.blur.any()):
            exact = units._replace(blur=np.zeros(len(group.y)))
            plain = replace(integrand, units=exact, power=np.ones(len(group.y)))
            results[0, some] = _log_integral(plain, None, rng)
    return results
