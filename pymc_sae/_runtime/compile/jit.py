"""Compiling with numba: through `numba_private` where that works, or else through `numba.njit`."""

import functools
from collections.abc import Callable
from importlib import import_module
from typing import Any, TypeVar, cast

import numba

from pymc_sae._runtime.compile.fallback_notice import notice_public_path

Function = TypeVar("Function", bound=Callable[..., Any])

# Sums may be reordered and so vectorised; infinities and NaN keep their meaning.
VECTORISE = {"reassoc", "contract", "nsz"}


@functools.cache
def _compiler() -> Callable[[Any, dict[str, Any]], Any]:
    try:
        private = import_module("pymc_sae._runtime.compile.numba_private")
        private.probe_cache()
    except Exception as error:
        notice_public_path("numba", error)
        # With no cache: numba's own would not notice that a kernel's callee has changed.
        return lambda function, settings: numba.njit(**settings)(function)
    return private.cached_kernel


def kernel(**options: Any) -> Callable[[Function], Function]:
    """Compile a function on first use, release the GIL in it, and keep it on disk."""
    # Left unset, fastmath would be inherited from whichever caller is compiled first.
    settings = {
        "nogil": True,
        "error_model": "numpy",
        "fastmath": False,
        "no_cfunc_wrapper": True,
        **options,
    }

    def decorate(function: Function) -> Function:
        return cast(Function, _compiler()(function, settings))

    return decorate


def helper(**options: Any) -> Callable[[Function], Function]:
    """Compile a function that only kernels call. With no wrapper for Python, that is quicker."""
    return kernel(no_cpython_wrapper=True, **options)
