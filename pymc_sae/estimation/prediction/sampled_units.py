"""New responses for the sampled units, under a discrete family."""

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.estimation.prediction.rule import (
    Finishing,
    draw_categories,
    draw_on_model_scale,
    to_original_scale,
)
from pymc_sae.structure.families.base import Lookup
from pymc_sae.structure.families.noise import GeneratorNoise
from pymc_sae.structure.model import PartSample, Structure


def replicated_responses(
    structure: Structure,
    samples: list[PartSample],
    draws: Lookup,
    rng: np.random.Generator,
    level_shifts: Floats | None = None,
) -> Floats:
    """Draw (draw, unit) responses in their own coding. ``samples`` has each part on every unit."""
    fitted = [sample.fitted_rows(draws).fitted for sample in samples]
    if level_shifts is not None:
        for of_part, shifts in zip(fitted, level_shifts, strict=True):
            of_part += shifts[:, None]
    noise = GeneratorNoise(rng, fitted[0].shape)
    if structure.categories:
        return draw_categories(structure, fitted, noise)

    no_spread = np.zeros(1)
    y = draw_on_model_scale(structure.main.family, draws, fitted[0], no_spread, noise)
    responses = to_original_scale(structure, y, Finishing.of_model(structure))
    if structure.hurdle is None:
        return responses
    return responses * draw_on_model_scale(
        structure.hurdle.family, draws, fitted[1], no_spread, noise
    )
