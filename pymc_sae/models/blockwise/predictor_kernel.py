"""A linear predictor on a block of rows, and its gradient's way back to the coefficients."""

from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, helper
from pymc_sae.models.blockwise.arrays import (
    BLOCK_COLUMNS,
    BLOCK_ROWS,
)

# These run for every block of rows, so they are compiled without reference counting.
_inner = helper(fastmath=VECTORISE, _nrt=False)


@_inner
def add_predictor(
    out: Floats,
    start: int,
    x: Any,
    dense: Any,
    indexed: tuple[Ints, Floats],
    effects: Floats,
    work: Any,
) -> None:
    """Add the dense blocks, and the ``indexed`` ones' (codes, multipliers), to some rows."""
    for j in range(BLOCK_ROWS):
        work[j] = 0
    for k in range(0, x.shape[0], BLOCK_COLUMNS):
        b0 = dense[k]
        b1 = dense[k + 1]
        b2 = dense[k + 2]
        b3 = dense[k + 3]
        x0 = x[k]
        x1 = x[k + 1]
        x2 = x[k + 2]
        x3 = x[k + 3]
        for j in range(BLOCK_ROWS):
            work[j] += b0 * x0[j] + b1 * x1[j] + b2 * x2[j] + b3 * x3[j]
    for j in range(out.size):
        out[j] += work[j]
    all_codes, all_multipliers = indexed
    for k in range(all_codes.shape[0]):
        codes = all_codes[k, start:]
        multipliers = all_multipliers[k, start:]
        for j in range(out.size):
            out[j] += multipliers[j] * effects[np.uint64(codes[j])]


@_inner
def add_gradient(
    score: Floats,
    start: int,
    x: Any,
    d_dense: Floats,
    indexed: tuple[Ints, Floats],
    d_effects: Floats,
    work: Any,
) -> None:
    """Add some rows' scores to the gradients of the blocks: the transpose of `add_predictor`."""
    all_codes, all_multipliers = indexed
    for k in range(all_codes.shape[0]):
        codes = all_codes[k, start:]
        multipliers = all_multipliers[k, start:]
        code = codes[0]
        total = 0.0
        for j in range(score.size):  # rows of one group mostly follow each other
            if codes[j] != code:
                d_effects[np.uint64(code)] += total
                code = codes[j]
                total = 0.0
            total += multipliers[j] * score[j]
        d_effects[np.uint64(code)] += total
    for j in range(score.size):  # any rows beyond are 0 in x
        work[j] = score[j]
    for k in range(0, x.shape[0], BLOCK_COLUMNS):
        total0 = total1 = total2 = total3 = np.float32(0)
        x0 = x[k]
        x1 = x[k + 1]
        x2 = x[k + 2]
        x3 = x[k + 3]
        for j in range(BLOCK_ROWS):
            total0 += work[j] * x0[j]
            total1 += work[j] * x1[j]
            total2 += work[j] * x2[j]
            total3 += work[j] * x3[j]
        d_dense[k] += total0
        d_dense[k + 1] += total1
        d_dense[k + 2] += total2
        d_dense[k + 3] += total3
