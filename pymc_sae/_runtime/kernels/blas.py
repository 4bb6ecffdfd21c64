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
_N_ARGUMENTS = 10  # Fortran takes each by its address
_dsyrk = types.ExternalFunction("pymc_sae_dsyrk", types.void(*[types.uintp] * _N_ARGUMENTS))
_UPPER = ord("U")  # Fortran's upper triangle is the lower one in C order
_NO_TRANSPOSE = ord("N")


@helper()
def add_scatter(rows: Floats, factor: float, out: Floats) -> None:
    """Add ``factor * rows.T @ rows`` to the lower triangle of ``out``. Both are in C order."""
    letters = np.empty(2, np.uint8)
    letters[0] = _UPPER
    letters[1] = _NO_TRANSPOSE
    sizes = np.empty(2, np.int32)
    sizes[0] = rows.shape[1]
    sizes[1] = rows.shape[0]
    factors = np.empty(2)
    factors[0] = factor  # of the product
    factors[1] = 1.0  # of what out holds already
    _call(letters, sizes, factors, rows, out)


@helper()
def _call(letters: Any, sizes: Any, factors: Floats, rows: Floats, out: Floats) -> None:
    """Pass the arrays' addresses. As arguments, they stay alive until this returns."""
    # The names are those of BLAS's documentation.
    uplo = letters.ctypes.data
    trans = letters[1:].ctypes.data
    n = sizes.ctypes.data
    k = sizes[1:].ctypes.data
    alpha = factors.ctypes.data
    beta = factors[1:].ctypes.data
    _dsyrk(uplo, trans, n, k, alpha, rows.ctypes.data, n, beta, out.ctypes.data, n)
