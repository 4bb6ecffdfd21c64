"""The effects' equations in the preliminary fit, where some priors tie effects together."""

import numpy as np
from scipy import sparse

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.kernels.sparse_cholesky import SparseCholesky

_JITTER = 1e-9  # relative, on the diagonal: a part of the graph with no data has no level


class ConstrainedSolver:
    """Multiplies by the covariance that a precision has, given that some sums are 0."""

    def __init__(self, precision: sparse.sparray, sums: sparse.csr_array) -> None:
        jitter = sparse.diags_array(_JITTER * precision.diagonal())
        self.factor = SparseCholesky.of(precision + jitter)
        self._sums = sums
        covariance_with_sums = self.factor.solve(sums.T.toarray())
        covariance_of_sums = sums @ covariance_with_sums
        self.sum_variances = np.diag(covariance_of_sums)
        self.corrections = np.linalg.solve(covariance_of_sums.T, covariance_with_sums.T).T

    def solve(self, right_sides: Floats) -> Floats:
        """Solve the equations without the sums, and then take those away as kriging would."""
        unconstrained = self.factor.solve(right_sides)
        return unconstrained - self.corrections @ (self._sums @ unconstrained)
