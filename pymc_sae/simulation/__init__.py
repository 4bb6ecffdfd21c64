"""Simulation studies: the paper's, from a model, and a design-based one, from a real population."""

from pymc_sae.simulation.from_model import SCENARIOS, model_based
from pymc_sae.simulation.from_population import design_based
from pymc_sae.simulation.scoring import Study

__all__ = ["SCENARIOS", "Study", "design_based", "model_based"]
