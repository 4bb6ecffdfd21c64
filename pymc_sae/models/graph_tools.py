"""Small pieces that every engine's graph uses."""

from collections.abc import Callable
from typing import Any

import pytensor
from pytensor.compile.builders import OpFromGraph


def matvec(matrix: Any, vector: Any) -> Any:
    """Multiply without BLAS, a call into which costs more than this, and cannot be cached."""
    return (matrix * vector).sum(axis=1)


def as_shared(arrays: Any, prefix: str) -> Any:
    """Put each array of a named tuple in a variable, so that none is built into the graph."""
    pairs = arrays._asdict().items()
    return type(arrays)(*(pytensor.shared(value, f"{prefix}_{name}") for name, value in pairs))


def as_node(node_type: type[OpFromGraph], graph: Callable[..., Any], inputs: list[Any]) -> Any:
    """Make a graph one node, which a rewrite can recognise."""
    placeholders = [value.type() for value in inputs]
    return node_type(placeholders, [graph(*placeholders)], on_unused_input="ignore")(*inputs)
