"""What a model may have beyond the formula and the area effect, to pass as ``terms=[...]``.

Every term is shrunk toward having no effect, so one that the data do not need costs little.
"""

from pymc_sae.structure.terms.area_interactions import AreaInteractions
from pymc_sae.structure.terms.area_means import AreaMeans
from pymc_sae.structure.terms.area_slope import AreaSlope
from pymc_sae.structure.terms.area_spread import AreaSpread
from pymc_sae.structure.terms.drifting_slopes import DriftingSlopes
from pymc_sae.structure.terms.effect import Effect
from pymc_sae.structure.terms.interactions import Interactions
from pymc_sae.structure.terms.neighbours import Neighbours
from pymc_sae.structure.terms.smooth import Smooth
from pymc_sae.structure.terms.spread import Spread
from pymc_sae.structure.terms.surface import Surface
from pymc_sae.structure.terms.zeros import Zeros

__all__ = [
    "AreaInteractions",
    "AreaMeans",
    "AreaSlope",
    "AreaSpread",
    "DriftingSlopes",
    "Effect",
    "Interactions",
    "Neighbours",
    "Smooth",
    "Spread",
    "Surface",
    "Zeros",
]
