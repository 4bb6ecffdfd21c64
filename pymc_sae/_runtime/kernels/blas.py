"""BLAS's symmetric product for compiled code. numba's ``np.dot`` computes both triangles."""

from typing import Any

import numpy as np
from llvmlite import binding
from numba import types
from numba.extending import get_cython_function_address

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import helper

# Called by name, since code that holds an address cannot be kept on disk.
binding.add_symbol(
    "pymc_sae_dsyrk", get_cython_function_address("scipy.linalg.cython_blas", "dsyrk")
)
_dsyrk = types.ExternalFunction("pymc_sae_dsyrk", types.void(*[types.uintp] * 10))
_UPPER, _PLAIN = ord("U"), ord("N")


@helper()
def add_scatter(rows: Floats, factor: float, out: Floats) -> None:
    """Add ``factor * rows.T @ rows`` to the lower triangle of ``out``. Both are in C order."""
    letters, sizes, factors = np.empty(2, np.uint8), np.empty(2, np.int32), np.empty(2)
    letters[0], letters[1], factors[0], factors[1] = _UPPER, _PLAIN, factor, 1.0
    sizes[0], sizes[1] = rows.shape[1], rows.shape[0]
    _call(letters, sizes, factors, rows, out)


@helper()
def _call(letters: Any, sizes: Any, factors: Floats, rows: Floats, out: Floats) -> None:
    """Pass the arrays' addresses. As arguments, they stay alive until this returns."""
    width, count = sizes.ctypes.data, sizes[1:].ctypes.data
    upper, plain = letters.ctypes.data, letters[1:].ctypes.data
    factor, one = factors.ctypes.data, factors[1:].ctypes.data
    _dsyrk(upper, plain, width, count, factor, rows.ctypes.data, width, one, out.ctypes.data, width)
