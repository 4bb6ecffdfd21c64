"""The laws of a unit's error, a file each."""

from pymc_sae.structure.laws.base import Law
from pymc_sae.structure.laws.contaminated import Contaminated
from pymc_sae.structure.laws.general import GeneralMixture
from pymc_sae.structure.laws.normal import Normal

LAWS: dict[str, Law] = {law.name: law for law in (Normal(), Contaminated(), GeneralMixture())}
