"""The same three posteriors, in coordinates where NUTS works. docs/samplers.md derives them."""

from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import pymc as pm
import pytensor.tensor as pt

from pymc_sae.models.compiled_errors import add_mixture
from pymc_sae.models.graph_tools import matvec
from pymc_sae.models.nested_error.likelihood import observe_mixture, observe_normal
from pymc_sae.models.nested_error.whitening import ModelArrays
from pymc_sae.models.priors import add_other_priors, add_variance_prior
from pymc_sae.models.spec import Prior
from pymc_sae.structure.families import Family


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
    q = arrays.coef_maps.shape[1]
    sums = arrays.area_sums
    shift = matvec(arrays.coef_maps[1 : 1 + q], free_beta)
    gamma = arrays.coef_maps[0] + shift
    variance = 1 / (1 / sigma2_v + precision * sums[:, 0])
    canonical_mean = precision * (sums[:, 1] - matvec(sums[:, 2:], shift))
    v = variance * canonical_mean + pt.sqrt(variance) * free_v
    log_prior = -0.5 * ((v**2).sum() / sigma2_v + v.shape[0] * pt.log(sigma2_v))
    beta = matvec(arrays.coef_maps[1 + q :], gamma)
    return Effects(log_prior, 0.5 * pt.log(variance).sum(), gamma, beta, v)


def build_whitened(
    family: Family,
    arrays: ModelArrays,
    priors: Mapping[str, Prior],
    effects_of: Callable[..., Effects] = plain_effects,
) -> None:
    """Add the model to the current one. ``arrays`` holds symbolic variables."""
    free_beta = pm.Flat("beta_whitened", dims="coef")
    free_v = pm.Flat("v_whitened", dims="area")
    free = pm.Flat("variances_whitened", shape=1 + len(family.parameters)) * arrays.steps

    sigma2_v = pm.Deterministic("sigma2_v", arrays.centres[0] * pt.exp(free[0]))
    if family.is_mixture:
        errors, log_jacobian, named = add_mixture(family, free[1:], arrays.centres)
        precision = 1.0  # the areas' sums hold each unit's precision already
    else:
        variance = pm.Deterministic(family.variances[0], arrays.centres[1] * pt.exp(free[1]))
        named = {family.variances[0]: variance}
        log_jacobian = free[1]
        precision = 1 / variance
    add_variance_prior(family, [named[name] for name in family.variances], priors)

    effects = effects_of(arrays, free_beta, free_v, sigma2_v, precision)
    gamma = effects.gamma
    beta = pm.Deterministic("beta", effects.beta, dims="coef")
    v = pm.Deterministic("v", effects.v, dims="area")
    pm.Deterministic("theta", matvec(arrays.area_means, gamma) + v, dims="area")
    pm.Potential("v_prior", effects.log_prior)
    pm.Potential("log_jacobian", log_jacobian + free[0] + effects.log_jacobian)

    add_other_priors(family, {**named, "beta": beta, "sigma2_v": sigma2_v}, priors)
    if family.is_mixture:
        observe_mixture(arrays, gamma, v, errors)
    else:
        observe_normal(arrays, gamma, v, variance)
