"""The one place that chooses how a census is simulated."""

from pymc_sae.estimation.prediction.census.compiled_loop import CompiledLoop
from pymc_sae.estimation.prediction.census.continuous_cells import ContinuousCells
from pymc_sae.estimation.prediction.census.plain_loop import PlainLoop
from pymc_sae.estimation.prediction.census.posterior import CensusPosterior, Simulator
from pymc_sae.models.engines import has_kernels


def simulator_for(posterior: CensusPosterior, has_cells: bool) -> Simulator:
    """Choose the quickest simulator that serves a model and its census."""
    if has_cells and posterior.structure.main.family.has_errors:
        return ContinuousCells.of(posterior)
    if has_kernels(posterior.structure):
        return CompiledLoop.of(posterior)
    return PlainLoop(posterior)
