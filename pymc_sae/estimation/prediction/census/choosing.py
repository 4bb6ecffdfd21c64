"""The one place that chooses how a census is simulated."""

from pymc_sae.estimation.prediction.census.compiled_loop import CompiledLoop
from pymc_sae.estimation.prediction.census.continuous_cells import ContinuousCells
from pymc_sae.estimation.prediction.census.discrete_cells import DiscreteCells
from pymc_sae.estimation.prediction.census.discrete_loop import DiscreteLoop
from pymc_sae.estimation.prediction.census.plain_loop import PlainLoop
from pymc_sae.estimation.prediction.census.posterior import CensusPosterior, Simulator
from pymc_sae.models.engines import has_discrete_kernels, has_kernels


def simulator_for(posterior: CensusPosterior, has_cells: bool) -> Simulator:
    """Choose the quickest simulator that serves a model and its census."""
    structure = posterior.structure
    if has_cells and structure.main.family.is_discrete:
        return DiscreteCells.of(posterior)
    if has_cells and structure.main.family.has_errors:
        return ContinuousCells.of(posterior)
    if has_kernels(structure):
        return CompiledLoop.of(posterior)
    if has_discrete_kernels(structure):
        return DiscreteLoop.of(posterior)
    return PlainLoop(posterior)
