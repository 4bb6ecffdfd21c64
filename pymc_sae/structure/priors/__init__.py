"""The priors of a block's coefficients."""

from pymc_sae.structure.priors.autoregression import Autoregression
from pymc_sae.structure.priors.base import BlockPrior
from pymc_sae.structure.priors.centred import Centred
from pymc_sae.structure.priors.fixed import Fixed, Flat
from pymc_sae.structure.priors.independent import FlatVariance, Independent
from pymc_sae.structure.priors.widened import Widened

# Those that the compiled kernels and the Gibbs samplers have written out.
KERNEL_PRIORS = (Flat, Fixed, FlatVariance, Independent, Centred, Autoregression)
PRIORS: dict[str, type[BlockPrior]] = {prior.__name__: prior for prior in (*KERNEL_PRIORS, Widened)}
