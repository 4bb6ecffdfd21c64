"""Telling PyTensor's numba backend how to compile one of the package's operations."""

from collections.abc import Callable, Sequence
from typing import Any

import numba
import numpy as np
import pytensor.tensor as pt
from pytensor.gradient import DisconnectedType
from pytensor.graph import Apply, Op
from pytensor.link.numba.dispatch import basic, numba_funcify

from pymc_sae._runtime.compile.caches import source_digest
from pymc_sae._runtime.compile.fallback_notice import notice_public_path


def compile_with_numba(op_type: type, function_of: Callable[[Any], Callable[..., Any]]) -> None:
    """Register the plain function behind an operation, for PyTensor's disk cache if possible."""
    try:
        njit = basic.numba_njit
        register = basic.register_funcify_and_cache_key(op_type)
    except (AttributeError, TypeError) as error:
        notice_public_path("PyTensor", error)
        numba_funcify.register(op_type)(lambda op, **_: numba.njit(function_of(op)))
        return

    @register
    def cached(op: Any, **_: Any) -> tuple[Callable[..., Any], str]:
        return njit(function_of(op)), f"pymc_sae_{type(op).__name__}_{source_digest('models')}"


class KernelOp(Op):
    """Calls a function that numba can compile too."""

    __props__ = ()
    function: Callable[..., Any]
    output_ranks: tuple[int, ...]
    data_inputs: tuple[int, ...] = (1,)  # the positions of the inputs that have no gradient

    def make_node(self, *inputs: Any) -> Apply:
        """Declare the outputs."""
        outputs = [pt.tensor(dtype="float64", shape=(None,) * rank) for rank in self.output_ranks]
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        """Run the kernel, for backends other than numba."""
        results = self.function(*map(np.asarray, inputs))
        if len(outputs) == 1:
            results = [results]
        for output, result in zip(outputs, results, strict=True):
            output[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that the data have no gradient."""
        has_gradient = [k not in self.data_inputs for k in range(len(node.inputs))]
        return [[is_connected for _ in node.outputs] for is_connected in has_gradient]

    def gradient(self, inputs: Any, outputs: Any, upstream: Any) -> list[Any]:
        """Return the gradient by each input."""
        raise NotImplementedError('Second derivatives need parameterization="ordinary".')

    def _gradient(self, inputs: Any, outputs: Any, upstream: Any) -> list[Any]:
        return self.gradient(inputs, outputs, upstream)

    # PyTensor's versions differ in their name for this method.
    if hasattr(Op, "pullback"):
        pullback = _gradient
    else:
        L_op = _gradient


def is_disconnected(gradient: Any) -> bool:
    """Tell whether nothing depends on the output that this gradient belongs to."""
    return isinstance(gradient.type, DisconnectedType)


def or_zeros(outputs: Sequence[Any], gradients: Sequence[Any]) -> list[Any]:
    """Put zeros in place of the disconnected gradients."""
    pairs = zip(outputs, gradients, strict=True)
    return [
        pt.zeros_like(output) if is_disconnected(gradient) else gradient
        for output, gradient in pairs
    ]


compile_with_numba(KernelOp, lambda op: op.function)
