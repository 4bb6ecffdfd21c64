"""The predictive rule: from a unit's linear predictor to a response.

Every prediction goes through these two steps. The census kernel is a speed-up of them, and the
prediction from area means is their sum over an area's units.
"""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.constants.prediction import LARGEST_PREDICTION
from pymc_sae.estimation.prediction.sample_errors.heaping import NO_HEAPS, Heaps
from pymc_sae.estimation.prediction.sample_errors.quantile_tables import ErrorTable
from pymc_sae.structure.families import Multinomial
from pymc_sae.structure.families.base import Family, Lookup
from pymc_sae.structure.families.noise import Noise
from pymc_sae.structure.model import Structure


class Finishing(NamedTuple):
    """What is done to a prediction once it is on the original scale."""

    limits: tuple[float, float]
    heaps: Heaps = NO_HEAPS

    @classmethod
    def of_model(cls, structure: Structure) -> "Finishing":
        """Hold predictions to the model's own limits, and round none."""
        return cls((structure.least, structure.limits[1]))


def draw_on_model_scale(
    family: Family,
    draws: Lookup,
    fitted: Floats,
    log_sd: Floats,
    noise: Noise,
    sample_errors: ErrorTable | None = None,
) -> Floats:
    """Draw (draw, unit) responses from the family, or with errors from the sample's own."""
    if sample_errors is None:
        return family.simulate(noise, fitted, log_sd, family.values(draws))
    return fitted + np.exp(log_sd) * sample_errors.draw(noise)


def draw_categories(structure: Structure, log_odds: list[Floats], noise: Noise) -> Floats:
    """Draw the codes of (draw, unit) categories, from each part's linear predictor."""
    family = structure.main.family
    assert isinstance(family, Multinomial)
    return np.array(structure.categories)[family.simulate_categories(noise, log_odds)]


def to_original_scale(structure: Structure, y: Floats, finishing: Finishing) -> Floats:
    """Undo the response's transform or its coding, then apply the limits and any rounding."""
    if structure.is_binary:
        low, high = structure.levels
        return np.where(y, high, low)
    if structure.main.family.is_count:
        return y + structure.least_main_count
    least, most = finishing.limits
    if structure.response.power >= 0:  # a negative power's infinities are real, and are reported
        most = min(most, LARGEST_PREDICTION)
    smooth = np.clip(structure.response.inverse(y), least, most)
    return finishing.heaps.rounded(y, smooth)
