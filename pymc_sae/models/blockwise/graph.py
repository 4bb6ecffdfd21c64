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
from pymc_sae.models.blockwise.whitening import free_size
from pymc_sae.models.compiled_errors import add_mixture, mixture_logp
from pymc_sae.models.graph_tools import as_node, matvec
from pymc_sae.models.priors import add_other_priors, add_variance_bounds, add_variance_prior
from pymc_sae.models.spec import Prior
from pymc_sae.structure.families import Family
from pymc_sae.structure.families.base import Form
from pymc_sae.structure.families.normal import normal_log_density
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
    family: Family,
    y: Any,
    mean: Any,
    log_sd: Any,
    rounding_variance: Any,
    likelihood_weight: Any,
    errors: Any,
    *_: Any,
) -> Any:
    if family.form is Form.LOGISTIC:
        return likelihood_weight * (y * mean - pt.softplus(mean))
    square = ((y - mean) ** 2 + rounding_variance) * pt.exp(-2 * log_sd)
    if family.is_mixture:
        logp = mixture_logp(square, errors)
    else:
        logp = normal_log_density(square, errors[1], pt)
    return likelihood_weight * (logp - log_sd)


def _logp(family: Family, *inputs: Any) -> Any:
    return as_node(_UnitTerms, partial(_plain_logp, family), list(inputs))


def _response(
    family: Family,
    mean: Any,
    log_sd: Any,
    _rounding_variance: Any,
    _likelihood_weight: Any,
    errors: Any,
    *_: Any,
) -> Any:
    """Return the random response. A logistic variable below some log odds is a Bernoulli one."""
    logistic = pm.Logistic.dist(shape=mean.shape)
    if family.form is Form.LOGISTIC:
        return (logistic < mean).astype("float64")
    if family.is_mixture:
        is_narrow = logistic < errors[2]
        variance = pt.switch(is_narrow, errors[0], errors[1])
    else:
        variance = errors[1]
    return pm.Normal.dist(mean, pt.exp(log_sd) * pt.sqrt(variance))


def _observe(
    name: str, dim: str, layout: Layout, arrays: PartArrays, coefficients: Any, errors: Any
) -> None:
    """Add the response, with its units in the sample's order."""
    family = layout.part.family
    rows = np.argsort(layout.order)
    p = layout.x.shape[1]
    n_dense = len(layout.fixed_precision)
    effects = coefficients[n_dense + layout.codes[:, rows]] * layout.multipliers[:, rows]
    mean = layout.base[rows] + matvec(layout.x[rows], coefficients[:p])
    mean += effects[: layout.n_mean_indexed].sum(axis=0)
    log_sd = layout.offset[rows] + effects[layout.n_mean_indexed :].sum(axis=0)
    if n_dense > p:
        log_sd += matvec(layout.z[rows], coefficients[p:n_dense])
    pm.CustomDist(
        name,
        mean,
        log_sd,
        layout.rounding_variance[rows],
        layout.likelihood_weight[rows],
        errors,
        # The rest are carried along for the rewrite.
        arrays.order,
        arrays.units,
        coefficients,
        logp=partial(_logp, family),
        dist=partial(_response, family),
        signature="(n),(n),(n),(n),(e),(n),(u),(c)->(n)",
        class_name=f"{type(family).__name__}Response",
        observed=arrays.y,
        dims=dim,
    )


def _add_errors(
    family: Family, arrays: PartArrays, level: Any, priors: Mapping[str, Prior]
) -> tuple[Any, dict[str, Any]]:
    """Add the family's parameters. Return them as the likelihood takes them, and by name."""
    if family.is_mixture:
        further = pm.Flat("mixture_whitened", shape=2) * arrays.steps
        free = [2 * level, further[0], further[1]]
        errors, log_jacobian, named = add_mixture(family, free, arrays.centres)
    else:
        variance = pm.Deterministic(family.variances[0], arrays.centres[1] * pt.exp(2 * level))
        errors = pt.stack([variance, variance, 0.0])
        log_jacobian = 2 * level
        named = {family.variances[0]: variance}
    add_variance_prior(family, [named[name] for name in family.variances], priors)
    pm.Potential("log_jacobian", log_jacobian)
    add_variance_bounds(errors[0], arrays.bounds[0], arrays.bounds[1])
    return errors, named


def build_part(
    layout: Layout, arrays: PartArrays, priors: Mapping[str, Prior], response: str, dim: str
) -> dict[str, Any]:
    """Add a part to the current model. ``arrays`` holds symbolic variables.

    The result has the vectors of coefficients and variances, which hold no constant of the data.
    """
    part = layout.part
    model = pm.modelcontext(None)
    for block in part:
        if block.dim not in model.coords:
            model.add_coord(block.dim, block.labels)
    if dim not in model.coords:
        model.add_coord(dim, length=len(layout.y))
    model.add_coord(f"{response}_whitened_dim", length=free_size(layout))
    free = pm.Flat(f"{response}_whitened", dims=f"{response}_whitened_dim")
    log_prior, level, coefficients, variances, _ = Unwhiten()(free, arrays.coordinates)
    pm.Potential(f"{response}_blocks_prior", log_prior)

    dims = {block.name: block.dim for block in part}
    for name, value in layout.named(coefficients, variances).items():
        pm.Deterministic(name, value, dims=dims.get(name))
    errors = pt.ones(3)  # a binary response ignores them
    if part.family.has_errors:
        errors, named = _add_errors(part.family, arrays, level, priors)
        of_formula = coefficients[: arrays.first_beta.shape[0]]
        beta = arrays.first_beta + matvec(arrays.to_beta, of_formula)
        named |= {part.mean.dense[0].name: beta, part.variances[0]: variances[0]}
        add_other_priors(part.family, named, priors)
    _observe(response, dim, layout, arrays, coefficients, errors)
    return {"coefficients": coefficients, "variances": variances}
