"""Independent normal effects, of which a few have a larger variance than the rest."""

from dataclasses import dataclass
from typing import Any

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.priors.base import BlockPrior, Named

# Of the Lomax prior on the shared variance, whose tail is then that of a half-t(4) on the SD.
_TAIL_INDEX = 2


@dataclass(frozen=True, eq=False)
class Widened(BlockPrior):
    """The shared variance has a Lomax prior, whose scale is the square of this one's.

    That prior is flat near 0, so it does not favour an SD of 0 as a half-t on the SD does.
    """

    added_variance: Floats  # by coefficient

    hyperparameters = ("sigma2",)
    is_independent = True

    @classmethod
    def add_hyperparameters(cls, pm: Any, block: str, fields: Named, typical: Any) -> Named:
        """Add the shared variance."""
        variance = typical * pm.HalfFlat(f"sigma2_{block}_whitened")
        log_prior = -(_TAIL_INDEX + 1) * pm.math.log(1 + variance / fields["scale"] ** 2)
        pm.Potential(f"sigma2_{block}_prior", log_prior)
        return {"sigma2": pm.Deterministic(f"sigma2_{block}", variance)}

    @classmethod
    def coefficients(cls, normals: Any, hyperparameters: Named, fields: Named) -> Any:
        """Multiply by each effect's SD."""
        return (hyperparameters["sigma2"] + fields["added_variance"]) ** 0.5 * normals

    def variance_beyond_shared(self, position: Any) -> Any:
        """Return what has been added to some effects' variances."""
        return self.added_variance[position]
