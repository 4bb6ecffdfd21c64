"""Sampling a model with terms. Its parts are independent, so each is sampled alone."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import child_seed
from pymc_sae.constants.convergence import MOST_DOUBLE_PRECISION_EFFECTS
from pymc_sae.data.survey import Survey
from pymc_sae.sampling.contract import DIMS, Arrays, Draws, Sampler, Settings
from pymc_sae.structure.blocks import Indexed
from pymc_sae.structure.families.of_estimates import EstimateFamily
from pymc_sae.structure.layout import Layout, lay_out
from pymc_sae.structure.model import Part, PartSample, Structure

PartSampler = Callable[[Settings], tuple[Arrays, Arrays]]  # returns variables and statistics


def single_precision_blocks(part: Part) -> list[Indexed]:
    """List the blocks whose draws NUTS keeps in half the memory. Their sums are as exact."""
    has_many = sum(block.size for block in part.mean.indexed) > MOST_DOUBLE_PRECISION_EFFECTS
    return part.mean.indexed if isinstance(part.family, EstimateFamily) and has_many else []


def _joined(first: Arrays, second: Arrays) -> Arrays:
    """Combine two NUTS runs' statistics: add what adds, and keep the worse of the rest."""
    rules: dict[str, Any] = dict.fromkeys(("lp", "energy", "n_steps"), np.add)
    rules |= dict.fromkeys(("step_size", "acceptance_rate"), np.minimum)
    return {name: rules.get(name, np.maximum)(first[name], second[name]) for name in first}


def sampler_of_parts(
    data: Survey,
    structure: Structure,
    make: Callable[[PartSample, Layout], PartSampler],
    *,
    has_field: bool = True,
) -> Sampler:
    """Set up a sampler for each part, and join their draws."""
    samplers = [
        make(sample, lay_out(sample, data, has_field=has_field))
        for sample in structure.on_sample(data)
    ]
    return joined_samplers(structure, samplers)


def joined_samplers(structure: Structure, samplers: list[PartSampler]) -> Sampler:
    """Join the draws of one sampler, or of two whose posteriors are independent."""
    dims = DIMS | {block.name: (block.dim,) for block in structure.blocks}

    def sample(settings: Settings) -> Draws:
        variables, stats = samplers[0](settings)
        for sampler in samplers[1:]:
            part_settings = replace(settings, seed=child_seed(settings.seed, "part"))
            part_variables, part_stats = sampler(part_settings)
            variables = variables | part_variables
            stats = _joined(stats, part_stats)
        variables = {name: np.ascontiguousarray(values) for name, values in variables.items()}
        return Draws(variables, stats, dims, structure.coords)

    return sample
