"""`graph.plain_effects` as one operation, which compiles and runs faster than its graph."""

from typing import Any

import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType

from pymc_sae.models.nested_error.effects_kernel import effects, effects_gradient
from pymc_sae.models.nested_error.graph import Effects
from pymc_sae.models.nested_error.whitening import CentredArrays
from pymc_sae.models.numba_ops import KernelOp, or_zeros


def _effects(free_beta: Any, free_v: Any, scales: Any, sums: Any, maps: Any) -> Any:
    log_prior, log_jacobian, gamma, beta, v = effects(free_beta, free_v, scales, sums, maps)
    return np.asarray(log_prior), np.asarray(log_jacobian), gamma, beta, v


def _effects_gradient(
    free_v: Any,
    scales: Any,
    sums: Any,
    maps: Any,
    v: Any,
    d_prior: Any,
    d_jacobian: Any,
    d_gamma: Any,
    d_beta: Any,
    d_v: Any,
) -> Any:
    return effects_gradient(
        free_v, scales, sums, maps, v, d_prior.item(), d_jacobian.item(), d_gamma, d_beta, d_v
    )


class _EffectsGradient(KernelOp):
    function = staticmethod(_effects_gradient)
    output_ranks = (1, 1, 1)


class _FusedEffects(KernelOp):
    function = staticmethod(_effects)
    output_ranks = (0, 0, 1, 1, 1)
    data_inputs = (3, 4)

    def gradient(self, inputs: Any, outputs: Any, upstream: Any) -> list[Any]:
        by_free = _EffectsGradient()(*inputs[1:], outputs[-1], *or_zeros(outputs, upstream))
        return [*by_free, DisconnectedType()(), DisconnectedType()()]


def fused_effects(
    arrays: CentredArrays, free_beta: Any, free_v: Any, sigma2_v: Any, precision: Any
) -> Effects:
    """Return the same as `plain_effects`, with first derivatives alone. gamma is centred too."""
    scales = pt.stack([sigma2_v, precision])
    outputs = _FusedEffects()(free_beta, free_v, scales, arrays.area_sums, arrays.coef_maps)
    centred = Effects(*outputs)
    return centred._replace(beta=arrays.first_beta + centred.beta)
