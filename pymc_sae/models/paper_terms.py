"""What terms add to the paper's hierarchy, written as plainly as it is."""

from typing import Any

import numpy as np
import pymc as pm
import pytensor.tensor as pt

from pymc_sae._runtime.kernels.matmul import BlockDesign
from pymc_sae.constants.priors import SD_PRIOR_DF
from pymc_sae.structure.blocks import Block, Indexed
from pymc_sae.structure.layout import prior_centre, regression_basis
from pymc_sae.structure.model import PartSample
from pymc_sae.structure.sums import Sum


def _coefficients(block: Block) -> Any:
    sd: Any = block.prior.scale
    if block.learned:
        sd = pm.HalfStudentT(f"sigma_{block.name}", nu=SD_PRIOR_DF, sigma=block.prior.scale)
        pm.Deterministic(block.variance, sd**2)
    root = block.prior.root()
    if root is not None:
        innovations = pm.Normal(f"{block.name}_innovations", 0, sd, shape=root.shape[1])
        return pm.Deterministic(block.name, pt.dot(root, innovations), dims=block.dim)
    return pm.Normal(block.name, 0, sd, dims=block.dim)


def add_blocks(total: Sum, design: BlockDesign) -> Any:
    """Add those of a sum's blocks that the model lacks, and return their value for each unit."""
    model = pm.modelcontext(None)
    value = pt.as_tensor(design.offset)
    start = 0
    for block in total:
        if block.name not in model.named_vars:
            if isinstance(block, Indexed):
                k = total.indexed.index(block)
                value += _coefficients(block)[design.codes[:, k]] * design.multipliers[:, k]
            else:
                value += pt.dot(design.x[:, start : start + block.size], _coefficients(block))
        start += block.size
    return value


def add_binary_part(sample: PartSample, response: str) -> None:
    """Add the logistic model of whether the response is above 0."""
    formula = sample.part.mean.dense[0]
    x = sample.mean.x[:, : formula.size]
    prior_mean, to_beta, sds = regression_basis(formula, x, prior_centre(sample))
    standard = pm.Normal(f"{formula.name}_standardised", 0, sds, dims=formula.dim)
    beta = pm.Deterministic(formula.name, prior_mean + pt.dot(to_beta, standard), dims=formula.dim)
    log_odds = pt.dot(x, beta) + add_blocks(sample.part.mean, sample.mean)
    add_powers(pm.Bernoulli(response, logit_p=log_odds, observed=sample.y, dims="unit"), sample)


def add_powers(response: Any, sample: PartSample) -> None:
    """Raise each unit's likelihood to the power of its weight, if the fit is weighted."""
    if np.any(sample.likelihood_weight != 1):
        terms = pm.logp(response, sample.y.astype(response.dtype), warn_rvs=False)
        pm.Potential(f"{response.name}_weights", ((sample.likelihood_weight - 1) * terms).sum())
