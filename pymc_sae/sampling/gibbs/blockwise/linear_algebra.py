"""Vector and triangular operations for the kernels."""

import math

from pymc_sae._runtime.arrays import Floats
from pymc_sae.sampling.gibbs.blockwise.state import helper


@helper
def copy(source: Floats, out: Floats) -> None:
    """Copy a vector. A loop compiles much faster than a slice assignment."""
    for j in range(source.size):
        out[j] = source[j]


@helper
def dot(first: Floats, second: Floats) -> float:
    """Return the inner product of two vectors, as far as the first one goes."""
    total = 0.0
    for k in range(first.size):
        total += first[k] * second[k]
    return total


@helper
def cholesky(matrix: Floats) -> float:
    """Replace the lower triangle by its factor, and return the log of the factor's determinant."""
    log_determinant = 0.0
    for i in range(matrix.shape[0]):
        for j in range(i):
            matrix[i, j] = (matrix[i, j] - dot(matrix[i, :j], matrix[j])) / matrix[j, j]
        matrix[i, i] = math.sqrt(matrix[i, i] - dot(matrix[i, :i], matrix[i]))
        log_determinant += math.log(matrix[i, i])
    return log_determinant


@helper
def solve_lower(factor: Floats, values: Floats) -> None:
    """Multiply by the factor's inverse, in place."""
    for i in range(values.size):
        values[i] = (values[i] - dot(factor[i, :i], values)) / factor[i, i]


@helper
def solve_upper(factor: Floats, values: Floats) -> None:
    """Multiply by the inverse of the factor's transpose, in place."""
    for i in range(values.size - 1, -1, -1):
        values[i] /= factor[i, i]
        for j in range(i):
            values[j] -= factor[i, j] * values[i]
