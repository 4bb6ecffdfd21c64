"""The one place that chooses between the ordinary graph and its compiled speed-ups."""

from enum import Enum

from pymc_sae.models.spec import ModelSpec
from pymc_sae.structure.model import Structure
from pymc_sae.structure.priors import KERNEL_PRIORS

PARAMETERIZATIONS = ("whitened", "ordinary", "paper")


class Engine(Enum):
    """The ways to write a model as a graph. All give the same posterior."""

    ORDINARY = "ordinary"  # any family and any priors, from PyMC's own distributions
    BLOCKWISE = "blockwise"  # kernels for any terms
    NESTED_ERROR = "nested error"  # quicker kernels, for the paper's models with no terms
    PAPER = "paper"  # the hierarchy line for line, to read and to simulate from


def has_kernels(structure: Structure) -> bool:
    """Tell whether compiled code knows every family and prior of a model.

    Where it does not, sampling, prediction, LOO and the outliers all take their plain paths.
    """
    knows_families = all(part.family.form is not None for part in structure.parts)
    knows_priors = all(type(block.prior) in KERNEL_PRIORS for block in structure.blocks)
    return knows_families and knows_priors


def engine_of(spec: ModelSpec) -> Engine:
    """Choose the quickest engine that can serve a model, unless the user asked for another."""
    if spec.parameterization == "paper":
        return Engine.PAPER
    if spec.parameterization == "ordinary" or not has_kernels(spec.structure):
        return Engine.ORDINARY
    return Engine.NESTED_ERROR if spec.structure.is_nested_error else Engine.BLOCKWISE
