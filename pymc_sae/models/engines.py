"""The one place that chooses between the ordinary graph and its compiled speed-ups."""

from enum import Enum

from pymc_sae.models.spec import ModelSpec
from pymc_sae.structure.families import Multinomial, NegativeBinomial
from pymc_sae.structure.model import Structure
from pymc_sae.structure.priors import KERNEL_PRIORS

PARAMETERIZATIONS = ("whitened", "ordinary", "paper")


class Engine(Enum):
    """The ways to write a model as a graph. All give the same posterior."""

    ORDINARY = "ordinary"  # any family and any priors, from PyMC's own distributions
    BLOCKWISE = "blockwise"  # kernels for any terms
    NESTED_ERROR = "nested error"  # quicker kernels, for the paper's models with no terms
    DISCRETE = "discrete"  # kernels for counts and categories, whose pm.Model is the ordinary one
    PAPER = "paper"  # the hierarchy line for line, to read and to simulate from


def _knows_priors(structure: Structure) -> bool:
    return all(type(block.prior) in KERNEL_PRIORS for block in structure.blocks)


def has_kernels(structure: Structure) -> bool:
    """Tell whether compiled code knows every family and prior of a model, in every job.

    Where it does not, sampling, prediction, LOO and the outliers all take their plain paths.
    """
    knows_families = all(part.family.form is not None for part in structure.parts)
    return knows_families and _knows_priors(structure)


def has_discrete_kernels(structure: Structure) -> bool:
    """Tell whether a model is of counts or categories, with priors that compiled code knows."""
    is_known = isinstance(structure.main.family, NegativeBinomial | Multinomial)
    return is_known and _knows_priors(structure)


def engine_of(spec: ModelSpec) -> Engine:
    """Choose the quickest engine that can serve a model, unless the user asked for another."""
    if spec.parameterization == "paper":
        return Engine.PAPER
    if spec.parameterization == "ordinary":
        return Engine.ORDINARY
    if has_discrete_kernels(spec.structure):
        return Engine.DISCRETE
    if not has_kernels(spec.structure):
        return Engine.ORDINARY
    return Engine.NESTED_ERROR if spec.structure.is_nested_error else Engine.BLOCKWISE
