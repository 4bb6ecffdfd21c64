"""`BlockPrior`: hyperparameters, and the map from independent normals to a block's coefficients.

The methods that build a graph belong to the class, and get the prior's fields as variables. So no
number can find its way into a graph, whose compiled code then serves all data.
"""

from abc import ABC, abstractmethod
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any, ClassVar, NamedTuple

from scipy import sparse

from pymc_sae._runtime.arrays import Floats

Named = Mapping[str, Any]


class SparsePrecision(NamedTuple):
    """The density exp(-|differences @ b|**2 / (2 sigma2)), on the b at which sums @ b is 0."""

    differences: sparse.csr_array
    sums: sparse.csr_array

    @classmethod
    def independent(cls, size: int) -> "SparsePrecision":
        """Describe independent coefficients."""
        return cls(sparse.eye_array(size, format="csr"), sparse.csr_array((0, size)))


@dataclass(frozen=True, eq=False)
class BlockPrior(ABC):
    """A centred normal prior, given its hyperparameters. Its fields are numbers or arrays."""

    scale: float  # a coefficient's typical size. It is infinite if the prior is improper

    # The block "v" calls these "sigma2_v" and so on. If there are any, the first is "sigma2".
    hyperparameters: ClassVar[tuple[str, ...]] = ()
    # Each coefficient is one SD times one normal, so the effects can be integrated out singly.
    is_independent: ClassVar[bool] = False
    is_exchangeable: ClassVar[bool] = False  # under one learned variance, all pairs are as alike
    is_flat: ClassVar[bool] = False  # the coefficients have no normal prior at all

    def count_normals(self, size: int) -> int:
        """Count the independent normals behind ``size`` coefficients."""
        return size

    def sparse_precision(self) -> SparsePrecision | None:
        """Give the precision, if it is a fixed sparse one over a learned variance.

        Such a prior also has a `root` and `innovations`, and with those every sampler serves it.
        """
        return None

    def root(self) -> Floats | None:
        """Give the fixed matrix that `coefficients` must still be multiplied by, if any."""
        return None

    @property
    def innovations(self) -> "BlockPrior":
        """The prior of what `root` multiplies."""
        return self

    def variance_beyond_shared(self, position: Any) -> Any:
        """Return by how much some independent coefficients' variances exceed the learned one."""
        return 0.0

    @classmethod
    def add_hyperparameters(cls, pm: Any, block: str, fields: Named, typical: Any) -> Named:
        """Add the hyperparameters to the current model, and return them by their short names.

        Each is one free number, near 0 once PyMC has transformed it. ``typical`` is a rough
        estimate of the coefficients' variance.
        """
        return {}

    @classmethod
    @abstractmethod
    def coefficients(cls, normals: Any, hyperparameters: Named, fields: Named) -> Any:
        """Map standard normals to coefficients, in NumPy or PyTensor."""
