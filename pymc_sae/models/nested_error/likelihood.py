"""The whitened models' observed variable, and the rewrites that make its total cheap.

Its log density is a plain graph with one value a unit, so PyMC can use it pointwise. Wherever
that is only summed, as for sampling, a rewrite swaps in the fused loop or DG's sums by area.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt
from pytensor.compile.builders import OpFromGraph
from pytensor.gradient import DisconnectedType, grad_not_implemented
from pytensor.graph import Apply, Op, node_rewriter
from pytensor.tensor.math import Sum
from pytensor.tensor.rewriting.basic import register_canonicalize, register_stabilize

from pymc_sae.models.compiled_errors import mixture_logp
from pymc_sae.models.graph_tools import as_node
from pymc_sae.models.nested_error.likelihood_kernel import mixture_logp_and_gradient
from pymc_sae.models.nested_error.whitening import ModelArrays
from pymc_sae.models.numba_ops import compile_with_numba, is_disconnected
from pymc_sae.structure.families.normal import normal_log_density

_AREA_INPUT = 1  # its position among the arguments of `plain_mixture_logp`


def _means(area: Any, design: Any, gamma: Any, v: Any) -> Any:
    return (design * gamma[None, :, None]).sum(axis=1).ravel()[: area.shape[0]] + v[area]


def plain_mixture_logp(y: Any, area: Any, design: Any, gamma: Any, v: Any, errors: Any) -> Any:
    """Return each unit's log density."""
    return mixture_logp((y - _means(area, design, gamma, v)) ** 2, errors)


class FusedMixture(Op):
    """The sum of `plain_mixture_logp`, with its three gradients as further outputs."""

    __props__ = ()

    def make_node(self, *inputs: Any) -> Apply:
        """Declare the outputs."""
        tensors = [pt.as_tensor_variable(value) for value in inputs]
        return Apply(self, tensors, [pt.dscalar(), pt.dvector(), pt.dvector(), pt.dvector()])

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        """Run the loop, for backends other than numba."""
        results = mixture_logp_and_gradient(*map(np.ascontiguousarray, inputs))
        for output, result in zip(outputs, results, strict=True):
            output[0] = np.asarray(result)

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that only the areas' positions have no gradient."""
        has_gradient = [k != _AREA_INPUT for k in range(len(node.inputs))]
        return [[is_connected for _ in node.outputs] for is_connected in has_gradient]

    def _gradient(self, inputs: Any, outputs: Any, upstream: Any) -> list[Any]:
        if all(map(is_disconnected, upstream[1:])):
            by_parameters = [upstream[0] * gradient for gradient in outputs[1:]]
        else:
            by_parameters = self._second_derivatives(inputs, upstream)
        by_y = grad_not_implemented(self, 0, inputs[0])
        by_design = grad_not_implemented(self, 2, inputs[2])
        return [by_y, DisconnectedType()(), by_design, *by_parameters]

    @staticmethod
    def _second_derivatives(inputs: Any, upstream: Any) -> list[Any]:
        """Differentiate the plain graph, since the loop has first derivatives alone."""
        from pytensor.graph import graph_replace

        free = [parameter.type() for parameter in inputs[3:]]
        total = plain_mixture_logp(*inputs[:3], *free).sum()
        pairs = zip([total, *pt.grad(total, free)], upstream, strict=True)
        known = {output: gradient for output, gradient in pairs if not is_disconnected(gradient)}
        gradients = pt.grad(None, free, known_grads=known)
        return list(graph_replace(gradients, dict(zip(free, inputs[3:], strict=True))))

    if hasattr(Op, "pullback"):
        pullback = _gradient
    else:
        L_op = _gradient


def _fused(y: Any, area: Any, design: Any, gamma: Any, v: Any, errors: Any) -> Any:
    logp, d_gamma, d_v, d_errors = mixture_logp_and_gradient(
        np.ascontiguousarray(y),
        np.ascontiguousarray(area),
        np.ascontiguousarray(design),
        np.ascontiguousarray(gamma),
        np.ascontiguousarray(v),
        np.ascontiguousarray(errors),
    )
    return np.asarray(logp), d_gamma, d_v, d_errors


compile_with_numba(FusedMixture, lambda _: _fused)


class _MixtureTerms(OpFromGraph):
    """`plain_mixture_logp` as one node, which the rewrite can recognise."""


class _NormalTerms(OpFromGraph):
    """DG's log density for each unit, carrying along the sums that give its total."""


def _plain_normal_logp(
    y: Any, area: Any, design: Any, gamma: Any, v: Any, variance: Any, *_: Any
) -> Any:
    return normal_log_density((y - _means(area, design, gamma, v)) ** 2, variance, pt)


def _normal_total(
    gamma: Any, v: Any, variance: Any, area_sums: Any, scatter: Any, coef_maps: Any
) -> Any:
    """Return DG's log likelihood from the sums of squares within and between areas."""
    contrast = pt.concatenate([pt.ones(1), coef_maps[0] - gamma])
    counts = area_sums[:, 0]
    mean_residual = (area_sums[:, 1:] * contrast).sum(axis=1) / pt.maximum(counts, 1) - v
    within = (scatter * contrast * contrast[:, None]).sum()
    between = (counts * mean_residual**2).sum()
    squares = within + between
    return -0.5 * (squares / variance + counts.sum() * pt.log(2 * np.pi * variance))


@register_stabilize
@register_canonicalize
@node_rewriter([Sum])
def _sum_of_unit_terms(_fgraph: Any, node: Any) -> list[Any] | None:
    terms = node.inputs[0].owner
    if terms is None or node.outputs[0].ndim:
        return None
    if isinstance(terms.op, _MixtureTerms):
        return [FusedMixture()(*terms.inputs)[0]]
    # The sums describe the fitted response alone, and PyMC may be asked about another.
    if isinstance(terms.op, _NormalTerms) and terms.inputs[0] is terms.inputs[-1]:
        return [_normal_total(*terms.inputs[3:-1])]
    return None


def _two_normal_logp(y: Any, area: Any, design: Any, gamma: Any, v: Any, errors: Any) -> Any:
    return as_node(_MixtureTerms, plain_mixture_logp, [y, area, design, gamma, v, errors])


def _dg_logp(y: Any, *parameters: Any) -> Any:
    return as_node(_NormalTerms, _plain_normal_logp, [y, *parameters])


def _mixture_response(area: Any, design: Any, gamma: Any, v: Any, errors: Any, _size: Any) -> Any:
    is_narrow = pm.Logistic.dist(shape=area.shape) < errors[2]
    return _dg_response(area, design, gamma, v, pt.switch(is_narrow, errors[0], errors[1]))


def _dg_response(area: Any, design: Any, gamma: Any, v: Any, variance: Any, *_: Any) -> Any:
    return pm.Normal.dist(_means(area, design, gamma, v), pt.sqrt(variance))


def observe_mixture(arrays: ModelArrays, gamma: Any, v: Any, errors: Any) -> None:
    """Add the response, with two-normal errors, to the current model."""
    pm.CustomDist(
        "y",
        arrays.area,
        arrays.design,
        gamma,
        v,
        errors,
        logp=_two_normal_logp,
        dist=_mixture_response,
        signature="(n),(b,q,w),(q),(m),(e)->(n)",
        class_name="TwoNormalErrors",
        observed=arrays.y,
        dims="unit",
    )


def observe_normal(arrays: ModelArrays, gamma: Any, v: Any, variance: Any) -> None:
    """Add the response, with normal errors, to the current model."""
    pm.CustomDist(
        "y",
        arrays.area,
        arrays.design,
        gamma,
        v,
        variance,
        # The rest are carried along for the rewrite.
        arrays.area_sums,
        arrays.scatter,
        arrays.coef_maps,
        arrays.y,
        logp=_dg_logp,
        dist=_dg_response,
        signature="(n),(b,q,w),(q),(m),(),(m,s),(t,t),(u,q),(n)->(n)",
        class_name="NormalErrors",
        observed=arrays.y,
        dims="unit",
    )
