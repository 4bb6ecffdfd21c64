"""Chakraborty, Datta and Mandal's contaminated errors."""

from collections.abc import Callable, Sequence
from typing import Any

from pymc_sae.structure.families.two_normals import TwoNormals


class Contaminated(TwoNormals):
    """Two normals, of which the first is the narrow one."""

    name = "cdm"
    words = "normal unit errors contaminated by wider ones"
    method = (
        "The errors are normal, apart from a share that have a larger variance (Chakraborty, "
        "Datta and Mandal, 2018), so an outlier has little pull on its area."
    )
    lower_bounds = {"sigma2_2": "sigma2_1"}

    def log_variance_prior(self, variances: Sequence[Any], log: Callable[[Any], Any]) -> Any:
        """Return the log of 1 / sigma2_2 ** 2."""
        return -2 * log(variances[1])
