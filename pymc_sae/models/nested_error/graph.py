"""The same three posteriors, in coordinates where NUTS works. docs/samplers.md derives them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt

from pymc_sae.models.nested_error.likelihood import observe_mixture, observe_normal
from pymc_sae.models.nested_error.whitening import ModelArrays
from pymc_sae.models.priors import add_variance_prior, truncated_above
from pymc_sae.models.spec import Prior
from pymc_sae.structure.families import Law


def times(matrix: Any, vector: Any) -> Any:
    """Multiply without BLAS, a call into which costs more than this, and cannot be cached."""
    return (matrix * vector).sum(axis=1)


class Effects(NamedTuple):
    """What the free coordinates of the coefficients and the area effects stand for."""

    log_prior: Any  # of v
    log_jacobian: Any
    gamma: Any
    beta: Any
    v: Any


def plain_effects(
    arrays: ModelArrays, free_beta: Any, free_v: Any, sigma2_v: Any, precision: Any
) -> Effects:
    """Measure each area's effect from its approximate conditional mean, in conditional SDs."""
    q, sums = arrays.coef_maps.shape[1], arrays.area_sums
    shift = times(arrays.coef_maps[1 : 1 + q], free_beta)
    gamma = arrays.coef_maps[0] + shift
    c = 1 / (1 / sigma2_v + precision * sums[:, 0])
    pull = precision * (sums[:, 1] - times(sums[:, 2:], shift))
    v = c * pull + pt.sqrt(c) * free_v
    log_prior = -0.5 * ((v**2).sum() / sigma2_v + v.shape[0] * pt.log(sigma2_v))
    beta = times(arrays.coef_maps[1 + q :], gamma)
    return Effects(log_prior, 0.5 * pt.log(c).sum(), gamma, beta, v)


def build_whitened(
    law: Law,
    arrays: ModelArrays,
    priors: Mapping[str, Prior],
    effects_of: Callable[..., Effects] = plain_effects,
) -> None:
    """Add the model to the current one. ``arrays`` holds symbolic variables."""
    free_beta = pm.Flat("beta_whitened", dims="coef")
    free_v = pm.Flat("v_whitened", dims="area")
    free = pm.Flat("variances_whitened", shape=1 + len(law.parameters)) * arrays.steps

    sigma2_v = pm.Deterministic("sigma2_v", arrays.centres[0] * pt.exp(free[0]))
    if law.is_mixture:
        errors, log_jacobian = ordered_errors(free[1:], arrays.centres)
        named, precision = reported(law, errors), 1.0
    else:
        variance = pm.Deterministic(law.variances[0], arrays.centres[1] * pt.exp(free[1]))
        named, log_jacobian, precision = {law.variances[0]: variance}, free[1], 1 / variance
    add_variance_prior(law, [named[name] for name in law.variances], priors)

    effects = effects_of(arrays, free_beta, free_v, sigma2_v, precision)
    gamma, beta = effects.gamma, pm.Deterministic("beta", effects.beta, dims="coef")
    v = pm.Deterministic("v", effects.v, dims="area")
    pm.Deterministic("theta", times(arrays.area_means, gamma) + v, dims="area")
    pm.Potential("v_prior", effects.log_prior)
    pm.Potential("log_jacobian", log_jacobian + free[0] + effects.log_jacobian)

    add_user_priors(law, {**named, "beta": beta, "sigma2_v": sigma2_v}, priors)
    if law.is_mixture:
        observe_mixture(arrays, gamma, v, errors)
    else:
        observe_normal(arrays, gamma, v, variance)


def ordered_errors(free: Any, centres: Any) -> tuple[Any, Any]:
    """Map three free numbers to (narrow, wide, the narrow one's log odds), with the Jacobian.

    Under normal errors the data pin down one mean of the two variances, and bound how unlike the
    components can be. The first two numbers follow those directions, so NUTS meets no thin ridge.
    """
    _, typical, typical_gap, typical_logit, gap_unit = (centres[k] for k in range(5))
    logit, gap = typical_logit + free[2], typical_gap + free[1]
    log_balance = -pt.softplus(logit) - pt.softplus(-logit)  # log p (1 - p)
    log_ratio = gap_unit * pt.softplus(gap) * pt.exp(-0.25 * log_balance)
    log_narrow = free[0] - pt.sigmoid(-logit) * log_ratio  # free[0] is the mean log variance
    narrow, wide = typical * pt.exp(log_narrow), typical * pt.exp(log_narrow + log_ratio)
    log_jacobian = 2 * log_narrow + log_ratio - pt.softplus(-gap) + 0.75 * log_balance
    return pt.stack([narrow, wide, logit]), log_jacobian


def reported(law: Law, errors: Any) -> dict[str, Any]:
    """Name the components as the paper does.

    GDM's first is the majority. Folding at one half gives exactly p_e ~ Uniform(1/2, 1), and
    lets a chain pass between "the majority is narrow" and "the majority is wide".
    """
    narrow, wide, logit = errors[0], errors[1], errors[2]
    if not law.ordered:
        narrow, wide = pt.switch(logit > 0, narrow, wide), pt.switch(logit > 0, wide, narrow)
        logit = pt.abs(logit)
    values = zip(law.parameters, (narrow, wide, pt.sigmoid(logit)), strict=True)
    return {name: pm.Deterministic(name, value) for name, value in values}


def add_user_priors(law: Law, named: Mapping[str, Any], priors: Mapping[str, Prior]) -> None:
    """Add a Potential for each prior that the user gave."""
    for name, prior in priors.items():
        distribution = prior.distribution
        if law.ordered and name == law.variances[1]:
            distribution = truncated_above(distribution, named[law.variances[0]])
        pm.Potential(f"{name}_prior", pm.logp(distribution, named[name], warn_rvs=False).sum())
