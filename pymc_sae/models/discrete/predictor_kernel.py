"""One part's linear predictor in every row, and the gradient's way back from it."""

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, helper
from pymc_sae.models.blockwise.arrays import unpack_units
from pymc_sae.models.blockwise.predictor_kernel import add_gradient, add_predictor


@helper(fastmath=VECTORISE)
def write_predictor(packed: Ints, coefficients: Floats, out: Floats) -> None:
    """Write the linear predictor. ``packed`` holds the part's `LikelihoodArrays`."""
    units = unpack_units(packed)
    n_blocks, padded_width, block_rows = units.x.shape
    n_dense = units.reference.size
    distance = np.zeros(padded_width, np.float32)
    for k in range(n_dense):
        distance[k] = coefficients[k] - units.reference[k]
    for row in range(out.size):
        out[row] = units.base[row]
    indexed = units.mean_codes, units.mean_multipliers
    work = np.empty(block_rows, np.float32)
    for block in range(n_blocks):
        start = block * block_rows
        rows = out[start : start + block_rows]
        add_predictor(rows, start, units.x[block], distance, indexed, coefficients[n_dense:], work)


@helper(fastmath=VECTORISE)
def coefficient_gradient(packed: Ints, scores: Floats, n_coefficients: int) -> Floats:
    """Return the derivatives by the coefficients, from those by each row's linear predictor."""
    units = unpack_units(packed)
    n_blocks, padded_width, block_rows = units.x.shape
    n_dense = units.reference.size
    gradient = np.zeros(n_coefficients)
    d_dense = np.zeros(padded_width)
    indexed = units.mean_codes, units.mean_multipliers
    work = np.zeros(block_rows, np.float32)
    for block in range(n_blocks):
        start = block * block_rows
        rows = scores[start : start + block_rows]
        add_gradient(rows, start, units.x[block], d_dense, indexed, gradient[n_dense:], work)
    for k in range(n_dense):
        gradient[k] = d_dense[k]
    return gradient
