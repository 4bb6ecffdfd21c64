"""Priors with nothing to learn."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_sae.structure.priors.base import BlockPrior, Named


@dataclass(frozen=True, eq=False)
class Fixed(BlockPrior):
    """Independent normal coefficients, whose SD is the scale."""

    is_independent = True

    @classmethod
    def coefficients(cls, normals: Any, hyperparameters: Named, fields: Named) -> Any:
        """Multiply by the SD."""
        return fields["scale"] * normals


@dataclass(frozen=True, eq=False)
class Flat(BlockPrior):
    """The paper's flat prior on the regression coefficients."""

    scale: float = np.inf
    is_independent = True
    is_flat = True

    @classmethod
    def coefficients(cls, normals: Any, hyperparameters: Named, fields: Named) -> Any:
        """Return the numbers as they are. Under this prior they are not normal, but free."""
        return normals
