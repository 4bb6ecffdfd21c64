"""A multinomial model, from PyMC's own distributions."""

from typing import Any

import pymc as pm
import pytensor.tensor as pt

from pymc_sae.data.survey import Survey
from pymc_sae.models.ordinary.graph import AreaTie, add_sum, as_variables
from pymc_sae.models.ordinary.inputs import part_inputs
from pymc_sae.structure.categories import (
    paired_with_reference,
    slope_prior_sds,
    slopes_of_part,
    variances_and_correlations,
)
from pymc_sae.structure.layout import lay_out
from pymc_sae.structure.model import Structure


def _observe(structure: Structure, data: Survey, log_odds: list[Any]) -> None:
    """Add the response, as each unit's place among the structure's categories."""
    units = data.observations
    category = structure.category_numbers(units.raw)
    logits = pt.stack([pt.zeros_like(log_odds[0]), *log_odds], axis=1)
    pm.Categorical("y", logit_p=logits, observed=category, dims="unit")
    if units.likelihood_weight is not None:
        log_likelihood = pm.logp(pm.Categorical.dist(logit_p=logits), category, warn_rvs=False)
        pm.Potential("y_weights", ((units.likelihood_weight - 1) * log_likelihood).sum())


def add_categories(structure: Structure, data: Survey) -> list[Any]:
    """Add the whole model to the current one, and return the variables that hold its data."""
    model = pm.modelcontext(None)
    slope_sds = slope_prior_sds(len(structure.parts))
    slopes = [sd * pm.Normal(f"slope_{k}_whitened") for k, sd in enumerate(slope_sds)]

    held = []
    log_odds = []
    area_effects: list[Any] = []
    residual_variances = []
    for k, sample in enumerate(paired_with_reference(structure, data)):
        inputs = part_inputs(sample, lay_out(sample, data))
        symbolic, variables = as_variables(inputs, f"sae_y{k}", pm.Data)
        held += variables

        name = sample.part.areas.name
        (areas,) = (block for block in symbolic.mean.blocks if block.name == name)
        hyperparameters = areas.prior.add_hyperparameters(
            pm, f"{name}_whitened", areas.prior_fields, areas.typical_variance
        )
        residual_variances.append(hyperparameters["sigma2"])
        mean = pt.zeros(len(data.areas.n))
        for position, earlier in zip(slopes_of_part(k), area_effects, strict=True):
            mean += slopes[position] * earlier

        dims = {block.name: block.dim for block in sample.part}
        log_odds.append(add_sum(symbolic.mean, dims, AreaTie(name, mean, hyperparameters)))
        area_effects.append(model[name])

    for name, value in variances_and_correlations(structure, residual_variances, slopes).items():
        pm.Deterministic(name, value)
    _observe(structure, data, log_odds)
    return held
