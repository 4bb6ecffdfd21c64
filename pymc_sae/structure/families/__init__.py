"""The laws of a unit's error, a file each."""

from pymc_sae.structure.families.base import Law
from pymc_sae.structure.families.contaminated import Contaminated
from pymc_sae.structure.families.general import GeneralMixture
from pymc_sae.structure.families.normal import Normal

LAWS: dict[str, Law] = {law.name: law for law in (Normal(), Contaminated(), GeneralMixture())}
