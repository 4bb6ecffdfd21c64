"""The Cholesky factor of a sparse matrix, and the diagonal of its inverse."""

from typing import Any, NamedTuple

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import kernel


@kernel()
def _selected_inverse(starts: Ints, rows: Ints, lower: Floats, pivots: Floats) -> Floats:
    """Return the inverse's diagonal by Takahashi's recursion, which needs only L's pattern."""
    size = pivots.size
    diagonal = np.empty(size)
    below = np.zeros(lower.size)  # the inverse, where L has entries
    entry_of_row = np.full(size, -1)  # in the current column
    for column in range(size - 1, -1, -1):
        entries = range(starts[column], starts[column + 1])
        for entry in entries:
            entry_of_row[rows[entry]] = entry
        for entry in entries:
            row = rows[entry]
            below[entry] -= lower[entry] * diagonal[row]
            for later in range(starts[row], starts[row + 1]):
                other = entry_of_row[rows[later]]
                if other >= 0:
                    below[entry] -= lower[other] * below[later]
                    below[other] -= lower[entry] * below[later]
        diagonal[column] = 1 / pivots[column]
        for entry in entries:
            diagonal[column] -= lower[entry] * below[entry]
            entry_of_row[rows[entry]] = -1
    return diagonal


class SparseCholesky(NamedTuple):
    """A positive definite matrix as L D L', once its rows and columns are in a sparing order."""

    factors: Any  # SciPy's

    @classmethod
    def of(cls, matrix: Any) -> "SparseCholesky":
        """Factor a matrix. Without pivoting, SuperLU's upper factor is D L'."""
        options = {"SymmetricMode": True}
        matrix = sparse.csc_array(matrix)
        return cls(splu(matrix, "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options=options))

    @property
    def position(self) -> Ints:
        """Each row's place in that order."""
        return self.factors.perm_c.astype(np.int64)

    @property
    def lower(self) -> sparse.csc_array:
        """L without its diagonal of ones."""
        return sparse.csc_array(sparse.tril(self.factors.L, -1))

    @property
    def pivots(self) -> Floats:
        """The diagonal of D."""
        return self.factors.U.diagonal()

    def solve(self, right_sides: Floats) -> Floats:
        """Multiply by the inverse."""
        return self.factors.solve(right_sides)

    def inverse_diagonal(self) -> Floats:
        """Return the diagonal of the inverse."""
        lower = self.lower
        starts = lower.indptr.astype(np.int64)
        rows = lower.indices.astype(np.int64)
        return _selected_inverse(starts, rows, lower.data, self.pivots)[self.position]
