"""Telling PyTensor's numba backend how to compile one of the package's operations."""

from collections.abc import Callable
from typing import Any

import numba
from pytensor.link.numba.dispatch import basic, numba_funcify

from pymc_sae._runtime.caches import source_digest
from pymc_sae._runtime.shortcuts import notice_public_path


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
