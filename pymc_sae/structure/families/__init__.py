"""The families of a response's distribution, a file each."""

from pymc_sae.structure.families.base import Family
from pymc_sae.structure.families.bernoulli import Logistic
from pymc_sae.structure.families.contaminated import Contaminated
from pymc_sae.structure.families.effective_binomial import EffectiveBinomial
from pymc_sae.structure.families.general import GeneralMixture
from pymc_sae.structure.families.known_variance import FayHerriot, NormalEstimates
from pymc_sae.structure.families.multinomial import Multinomial
from pymc_sae.structure.families.negative_binomial import NegativeBinomial
from pymc_sae.structure.families.normal import Normal
from pymc_sae.structure.families.student_t import StudentT
from pymc_sae.structure.families.tweedie import LinearTweedie, Tweedie

PAPER_FAMILIES = (Normal(), Contaminated(), GeneralMixture())
_LATER_FAMILIES = (StudentT(), Logistic(), NegativeBinomial(), Multinomial())
# Those that `fit` takes by name.
FAMILIES: dict[str, Family] = {family.name: family for family in PAPER_FAMILIES + _LATER_FAMILIES}
# Those of direct estimates. Their fields are constants that the data give.
ESTIMATE_FAMILIES = (FayHerriot, NormalEstimates, EffectiveBinomial, Tweedie, LinearTweedie)
