"""Independent normal coefficients that share one learned variance."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_sae.constants.priors import SD_PRIOR_DF
from pymc_sae.structure.priors.base import BlockPrior, Named


@dataclass(frozen=True, eq=False)
class Independent(BlockPrior):
    """Their SD has a half-t prior of this scale."""

    hyperparameters = ("sigma2",)
    is_independent = True
    is_exchangeable = True

    @classmethod
    def add_hyperparameters(cls, pm: Any, block: str, fields: Named, typical: Any) -> Named:
        """Add the variance."""
        sd = fields["scale"] * pm.HalfStudentT(f"sigma_{block}_whitened", nu=SD_PRIOR_DF, sigma=1)
        return {"sigma2": pm.Deterministic(f"sigma2_{block}", sd**2)}

    @classmethod
    def coefficients(cls, normals: Any, hyperparameters: Named, fields: Named) -> Any:
        """Multiply by the SD."""
        return hyperparameters["sigma2"] ** 0.5 * normals


@dataclass(frozen=True, eq=False)
class FlatVariance(Independent):
    """Their variance has the paper's flat prior."""

    scale: float = np.inf

    @classmethod
    def add_hyperparameters(cls, pm: Any, block: str, fields: Named, typical: Any) -> Named:
        """Add the variance."""
        variance = typical * pm.HalfFlat(f"sigma2_{block}_whitened")
        return {"sigma2": pm.Deterministic(f"sigma2_{block}", variance)}
