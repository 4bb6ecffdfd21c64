"""The field's kernel as a PyTensor operation, for the ordinary graph."""

from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType

from pymc_sae.models.markov_field.kernel import field_effects, field_gradient
from pymc_sae.models.numba_ops import KernelOp, or_zeros

_contiguous = np.ascontiguousarray


def _effects(noise: Any, packed: Any, distance: Any, variances: Any, canonical_means: Any) -> Any:
    adjusted = canonical_means.copy()
    logp, effects, sums, correlated_noise = field_effects(
        _contiguous(noise),
        _contiguous(packed),
        distance.astype(np.float32),
        _contiguous(variances),
        adjusted,
    )
    return np.asarray(logp), effects, adjusted, sums, correlated_noise


def _gradient(
    packed: Any,
    distance: Any,
    variances: Any,
    effects: Any,
    sums: Any,
    correlated_noise: Any,
    d_logp: Any,
    d_effects: Any,
    d_adjusted: Any,
) -> Any:
    d_distance = np.zeros(distance.size, np.float32)
    d_log_variances = np.zeros(variances.size)
    d_noise = field_gradient(
        _contiguous(packed),
        _contiguous(variances),
        _contiguous(effects),
        _contiguous(sums),
        _contiguous(correlated_noise),
        d_logp.item(),
        _contiguous(d_effects),
        _contiguous(d_adjusted),
        d_distance,
        d_log_variances,
    )
    return d_noise, d_distance.astype(np.float64), d_log_variances / variances


class _FieldGradient(KernelOp):
    """The gradient of `FieldEffects`."""

    function = staticmethod(_gradient)
    output_ranks = (1, 1, 1)


class FieldEffects(KernelOp):
    """From noise to the log prior, the field's effects, and the others' new canonical means."""

    function = staticmethod(_effects)
    output_ranks = (0, 1, 1, 1, 1)

    def gradient(self, inputs: Any, outputs: Any, upstream: Any) -> list[Any]:
        """Return the gradient by everything but the constants."""
        _, packed, distance, variances, _ = inputs
        _, effects, _, sums, correlated_noise = outputs
        d_outputs = or_zeros(outputs[:3], upstream[:3])
        d_noise, d_distance, d_variances = _FieldGradient()(
            packed, distance, variances, effects, sums, correlated_noise, *d_outputs
        )
        return [d_noise, DisconnectedType()(), d_distance, d_variances, d_outputs[2]]
