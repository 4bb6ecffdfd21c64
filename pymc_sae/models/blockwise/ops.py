"""The two compiled kernels as PyTensor operations."""

from typing import Any

import numpy as np
from pytensor.gradient import DisconnectedType, grad_not_implemented

from pymc_sae.models.blockwise.coordinates_kernel import unwhiten, unwhiten_gradient
from pymc_sae.models.blockwise.likelihood_kernel import logp_and_gradient
from pymc_sae.models.numba_ops import KernelOp, is_disconnected, or_zeros

_contiguous = np.ascontiguousarray


def _unwhiten(free: Any, packed: Any) -> Any:
    logp, level, coefficients, variances, record = unwhiten(_contiguous(free), _contiguous(packed))
    return np.asarray(logp), np.asarray(level), coefficients, variances, record


def _unwhiten_gradient(
    free: Any,
    packed: Any,
    level: Any,
    coefficients: Any,
    variances: Any,
    record: Any,
    d_logp: Any,
    d_level: Any,
    d_coefficients: Any,
    d_variances: Any,
) -> Any:
    return unwhiten_gradient(
        _contiguous(free),
        _contiguous(packed),
        level.item(),
        _contiguous(coefficients),
        _contiguous(variances),
        _contiguous(record),
        d_logp.item(),
        d_level.item(),
        _contiguous(d_coefficients),
        _contiguous(d_variances),
    )


def _likelihood(y: Any, packed: Any, coefficients: Any, errors: Any) -> Any:
    logp, d_coefficients, d_errors = logp_and_gradient(
        _contiguous(y), _contiguous(packed), _contiguous(coefficients), _contiguous(errors)
    )
    return np.asarray(logp), d_coefficients, d_errors


class _UnwhitenGradient(KernelOp):
    """The gradient of `Unwhiten`."""

    function = staticmethod(_unwhiten_gradient)
    output_ranks = (1,)


class Unwhiten(KernelOp):
    """From free numbers to the log prior, the errors' log SD, coefficients and variances."""

    function = staticmethod(_unwhiten)
    output_ranks = (0, 0, 1, 1, 2)

    def gradient(self, inputs: Any, outputs: Any, upstream: Any) -> list[Any]:
        """Return the gradient by the free numbers."""
        d_outputs = or_zeros(outputs[:4], upstream[:4])  # the fifth is the record
        return [_UnwhitenGradient()(*inputs, *outputs[1:], *d_outputs), DisconnectedType()()]


class FusedLikelihood(KernelOp):
    """A part's log likelihood, with its two gradients as further outputs."""

    function = staticmethod(_likelihood)
    output_ranks = (0, 1, 1)

    def gradient(self, inputs: Any, outputs: Any, upstream: Any) -> list[Any]:
        """Return the gradient by the coefficients and the family's parameters."""
        if not all(map(is_disconnected, upstream[1:])):
            return super().gradient(inputs, outputs, upstream)
        by_data = [grad_not_implemented(self, 0, inputs[0]), DisconnectedType()()]
        by_parameters = [upstream[0] * gradient for gradient in outputs[1:]]
        return by_data + by_parameters
