"""`NormalMixture`: the errors of the paper's three models, which are one normal or two."""

from abc import abstractmethod
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Floats
from pymc_sae.structure.families.base import Values
from pymc_sae.structure.families.noise import Noise
from pymc_sae.structure.families.symmetric import SymmetricErrors


class Components(NamedTuple):
    """Two centred normals, as the compiled kernels take them. One normal is (s, s, 1)."""

    narrow: Floats  # the smaller variance
    wide: Floats
    narrow_weight: Floats


class NormalMixture(SymmetricErrors):
    """Errors from a mixture of centred normals."""

    @abstractmethod
    def components(self, values: Values) -> Components:
        """Order the components by their variances."""

    def error_cdf(self, errors: Floats, values: Values) -> Floats:
        """Return the errors' distribution function."""
        narrow, wide, narrow_weight = self.components(values)
        if_narrow = special.ndtr(errors / np.sqrt(narrow))
        if_wide = special.ndtr(errors / np.sqrt(wide))
        return narrow_weight * if_narrow + (1 - narrow_weight) * if_wide

    def draw_errors(self, noise: Noise, values: Values) -> Floats:
        """Draw a component, and then a normal error with its variance."""
        narrow, wide, narrow_weight = self.components(values)
        normal, uniform = noise.normal_and_uniform()
        return normal * np.sqrt(np.where(uniform < narrow_weight, narrow, wide))
