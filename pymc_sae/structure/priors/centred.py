"""Exchangeable coefficients that sum to 0."""

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.priors.base import BlockPrior, SparsePrecision
from pymc_sae.structure.priors.independent import Independent


@dataclass(frozen=True, eq=False)
class Centred(Independent):
    """Independent coefficients less their mean, which the intercept holds in their place."""

    size: float  # a whole number. A saved prior's numbers are all floats

    is_independent = False

    @property
    def innovations(self) -> BlockPrior:
        """The prior of the independent coefficients that `root` combines."""
        return Independent(self.scale)

    def count_normals(self, size: int) -> int:
        """Count the coefficients, less one for their sum."""
        return size - 1

    def sparse_precision(self) -> SparsePrecision:
        """Give the identity, and the one sum."""
        size = int(self.size)
        differences = SparsePrecision.independent(size).differences
        return SparsePrecision(differences, sparse.csr_array(np.ones((1, size))))

    def root(self) -> Floats:
        """Give orthonormal contrasts."""
        return linalg.helmert(int(self.size)).T
