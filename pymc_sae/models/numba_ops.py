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
        njit, register = basic.numba_njit, basic.register_funcify_and_cache_key(op_type)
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
    data_inputs: tuple[int, ...] = (1,)

    def make_node(self, *inputs: Any) -> Apply:
        """Declare the outputs."""
        outputs = [pt.tensor(dtype="float64", shape=[None] * rank) for rank in self.output_ranks]
        return Apply(self, [pt.as_tensor_variable(value) for value in inputs], outputs)

    def perform(self, node: Apply, inputs: Sequence[Any], outputs: Any) -> None:
        """Run the kernel, for backends other than numba."""
        results = self.function(*map(np.asarray, inputs))
        for output, result in zip(outputs, results if len(outputs) > 1 else [results], strict=True):
            output[0] = result

    def connection_pattern(self, node: Apply) -> list[list[bool]]:
        """Say that the data have no gradient."""
        return [[k not in self.data_inputs] * len(node.outputs) for k in range(len(node.inputs))]

    def gradient(self, inputs: Any, outputs: Any, upstream: Any) -> list[Any]:
        """Give the gradient by each input."""
        raise NotImplementedError('Second derivatives need parameterization="paper".')

    def _gradient(self, inputs: Any, outputs: Any, upstream: Any) -> list[Any]:
        return self.gradient(inputs, outputs, upstream)

    if hasattr(Op, "pullback"):
        pullback = _gradient
    else:
        L_op = _gradient


def is_idle(gradient: Any) -> bool:
    """Tell whether nothing depends on the output that this gradient belongs to."""
    return isinstance(gradient.type, DisconnectedType)


def or_zeros(outputs: Sequence[Any], gradients: Sequence[Any]) -> list[Any]:
    """Put zeros in place of the idle gradients."""
    pairs = zip(outputs, gradients, strict=True)
    return [pt.zeros_like(output) if is_idle(own) else own for output, own in pairs]


compile_with_numba(KernelOp, lambda op: op.function)
