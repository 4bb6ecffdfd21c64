"""The weights of sampled units in a direct estimate."""

from dataclasses import replace

import numpy as np

from pymc_sae._runtime.arrays import (
    Floats,
)
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError


def target_weights(data: Survey) -> Floats:
    """Return each sampled unit's survey weight, times its census weight if there are any."""
    units = data.units
    areas = data.areas
    weights = units.weight
    if weights is None:  # a simple random sample within each area
        weights = np.nan_to_num(areas.size[units.area] / areas.n[units.area], nan=1.0)
    if units.mass is not None and not (units.mass > 0).all():
        raise DataError(
            "Direct estimates must be weighted as the targets are, by census_weights. Give the "
            "sample that column too, with positive values, or link it to the census with unit=."
        )
    return weights if units.mass is None else weights * units.mass


def comparable(data: Survey) -> Survey:
    """Return the data for a check, without the census weights if the sample lacks them."""
    if data.units.mass is None or (data.units.mass > 0).all():
        return data
    return replace(data, observed=replace(data.units, mass=None))
