"""A part of a model with terms, as PyMC variables.

The response's log density is a plain graph with one value a unit. Wherever that is only summed, as
for sampling, a rewrite swaps in the fused loop, and the sample's constants drop out of the graph.
"""

from collections.abc import Mapping
from functools import partial
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.graph import node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_stabilize

from pymc_sae.models.blockwise.arrays import PartArrays
from pymc_sae.models.blockwise.ops import FusedLikelihood, Unwhiten
from pymc_sae.models.nested_error.graph import add_user_priors, ordered_errors, reported, times
from pymc_sae.models.nested_error.likelihood import as_node, mixture_logp, normal_logp
from pymc_sae.models.priors import add_variance_prior
from pymc_sae.models.spec import Prior
from pymc_sae.structure.families import Law
from pymc_sae.structure.layout import Layout


class _UnitTerms(OpFromGraph):
    """Each unit's log density. It carries along what the fused loop needs for their total."""


@register_stabilize
@register_canonicalize
@node_rewriter([Sum])
def _sum_of_block_terms(_fgraph: Any, node: Any) -> list[Any] | None:
    terms = node.inputs[0].owner
    if terms is None or node.outputs[0].ndim or not isinstance(terms.op, _UnitTerms):
        return None
    y, *_, errors, order, units, coefficients = terms.inputs
    return [FusedLikelihood()(y[order], units, coefficients, errors)[0]]


def _plain_logp(
    law: Law, y: Any, mean: Any, log_sd: Any, blur: Any, power: Any, errors: Any, *_: Any
) -> Any:
    if not law.variances:
        return power * (y * mean - pt.softplus(mean))
    square = ((y - mean) ** 2 + blur) * pt.exp(-2 * log_sd)
    logp = mixture_logp(square, errors) if law.is_mixture else normal_logp(square, errors[1])
    return power * (logp - log_sd)


def _logp(law: Law, *inputs: Any) -> Any:
    return as_node(_UnitTerms, partial(_plain_logp, law), list(inputs))


def _response(
    law: Law, mean: Any, log_sd: Any, _blur: Any, _power: Any, errors: Any, *_: Any
) -> Any:
    coins = pm.Logistic.dist(shape=mean.shape)
    if not law.variances:
        return (coins < mean).astype("float64")
    variance = pt.switch(coins < errors[2], errors[0], errors[1]) if law.is_mixture else errors[1]
    return pm.Normal.dist(mean, pt.exp(log_sd) * pt.sqrt(variance))


def _observe(
    name: str, dim: str, layout: Layout, arrays: PartArrays, coefficients: Any, errors: Any
) -> None:
    """Add the response, with its units in the sample's order."""
    back, p, n_dense = np.argsort(layout.order), layout.x.shape[1], len(layout.fixed_precision)
    effects = coefficients[n_dense + layout.codes[:, back]] * layout.multipliers[:, back]
    cut, law = layout.n_mean_indexed, layout.part.law
    mean = layout.base[back] + times(layout.x[back], coefficients[:p]) + effects[:cut].sum(axis=0)
    log_sd = layout.offset[back] + effects[cut:].sum(axis=0)
    if n_dense > p:
        log_sd += times(layout.z[back], coefficients[p:n_dense])
    pm.CustomDist(
        name,
        *(mean, log_sd, layout.blur[back], layout.power[back], errors),
        *(arrays.order, arrays.units, coefficients),
        logp=partial(_logp, law),
        dist=partial(_response, law),
        signature="(n),(n),(n),(n),(e),(n),(u),(c)->(n)",
        class_name=f"{type(law).__name__}Response",
        observed=arrays.y,
        dims=dim,
    )


def _add_errors(
    law: Law, arrays: PartArrays, level: Any, priors: Mapping[str, Prior]
) -> tuple[Any, dict[str, Any]]:
    """Add the law's parameters; give them as the likelihood takes them, and by name."""
    if law.is_mixture:
        further = pm.Flat("mixture_whitened", shape=2) * arrays.steps
        errors, log_jacobian = ordered_errors([2 * level, further[0], further[1]], arrays.centres)
        named = reported(law, errors)
    else:
        variance = pm.Deterministic(law.variances[0], arrays.centres[1] * pt.exp(2 * level))
        errors, log_jacobian = pt.stack([variance, variance, 0.0]), 2 * level
        named = {law.variances[0]: variance}
    add_variance_prior(law, [named[name] for name in law.variances], priors)
    pm.Potential("log_jacobian", log_jacobian)
    below, above = arrays.bounds[0] / errors[0], arrays.bounds[1] * errors[0]
    pm.Potential("variance_bounds", -below * below - above)
    return errors, named


def build_part(
    layout: Layout, arrays: PartArrays, priors: Mapping[str, Prior], response: str, dim: str
) -> dict[str, Any]:
    """Add a part to the current model. ``arrays`` holds symbolic variables.

    The result has the vectors of coefficients and variances, which hold no constant of the data.
    """
    part = layout.part
    free = pm.Flat(f"{response}_whitened", dims=f"{response}_whitened_dim")
    log_prior, level, coefficients, variances, _ = Unwhiten()(free, arrays.coordinates)
    pm.Potential(f"{response}_blocks_prior", log_prior)

    dims = {block.name: block.dim for block in part}
    for name, value in layout.named(coefficients, variances).items():
        pm.Deterministic(name, value, dims=dims.get(name))
    errors = pt.ones(3)
    if part.law.variances:
        errors, named = _add_errors(part.law, arrays, level, priors)
        beta = arrays.first_beta + times(arrays.to_beta, coefficients[: arrays.first_beta.shape[0]])
        named |= {part.mean.dense[0].name: beta, part.variances[0]: variances[0]}
        add_user_priors(part.law, named, priors)
    _observe(response, dim, layout, arrays, coefficients, errors)
    return {"coefficients": coefficients, "variances": variances}
