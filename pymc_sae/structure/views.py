"""The data as a model sees them: on its scale, and with what its terms read."""

from dataclasses import replace

import numpy as np

from pymc_sae._runtime.arrays import Floats, sum_by
from pymc_sae._runtime.text import listing
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.structure.model import Structure
from pymc_sae.structure.setting import AddedColumns


def likelihood_powers(survey: Survey) -> Floats | None:
    """Scale the weights to sum to each area's effective size. Give None if that makes all 1."""
    units, count = survey.units, len(survey.areas.n)
    if units.weight is None:
        raise DataError(
            "weighted=True needs survey weights. Name their column with weights= in prepare."
        )
    weights = units.weight / units.weight.max()
    sums, squares = (sum_by(units.area, own, count)[units.area] for own in (weights, weights**2))
    # Rounded, so that the weights' scale cannot change a digit, which a chain would amplify.
    powers = (weights * sums / squares).astype(np.float32).astype(float)
    return None if (powers == 1).all() else powers


def view_again(structure: Structure, given: Survey, saved: Survey) -> Survey:
    """See freshly prepared data as a saved fit saw its own."""
    if structure.weighted:
        given = replace(given, microdata=replace(given.units, power=likelihood_powers(given)))
    added = AddedColumns(given, structure.reshaping)
    for column in structure.added:
        added.position(column)
    if added.population.digest() != structure.added_digest:
        raise DataError(
            f"These data differ from those that were fitted, in "
            f"{listing(column.name for column in structure.added)}, which the model's terms read."
        )
    return added.survey
