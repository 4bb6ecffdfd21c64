"""The data as a model sees them: on its scale, and with what its terms read."""

from dataclasses import replace

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import listing
from pymc_sae.data.regression.basis import ridge
from pymc_sae.data.regression.robust import robust_sd, winsorised
from pymc_sae.data.sample.effective_sizes import unit_worths
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.formulas.response import Response
from pymc_sae.structure.families import Law
from pymc_sae.structure.model import Structure
from pymc_sae.structure.population import Population
from pymc_sae.structure.reshaping import Reshaping
from pymc_sae.structure.term_context import AddedColumns

_LEAST_ERROR = 0.05  # of the residuals' SD


def likelihood_powers(survey: Survey) -> Floats | None:
    """Scale the weights to sum to each area's effective size. Give None if that makes all 1."""
    units, count = survey.units, len(survey.areas.n)
    if units.weight is None:
        raise DataError(
            "weighted=True needs survey weights. Name their column with weights= in prepare."
        )
    worths = unit_worths(units.area, units.weight / units.weight.max(), count)
    # Rounded, so that the weights' scale cannot change a digit, which a chain would amplify.
    powers = worths.astype(np.float32).astype(float)
    return None if (powers == 1).all() else powers


def rescaled(
    survey: Survey, response: Response, reshaping: Reshaping | None, means: Floats | None = None
) -> Survey:
    """Put the response on another scale, and reshape the design columns."""
    units, areas, coefs = survey.units, survey.areas, survey.coefs
    if response != survey.response:
        # Zeros that have a model of their own, and wild negatives, may lie outside its domain.
        inside = units.raw > response.least
        y = response.forward(np.where(inside, units.raw, units.raw[inside].min()))
        units = replace(units, y=y)
    if reshaping is not None:
        if means is None:
            means = Population(survey, reshaping).area_means(lambda rows: rows.x)
        units, areas = replace(units, x=reshaping.apply(units.x)), replace(areas, means=means)
        coefs = reshaping.names(coefs)
    return replace(survey, response=response, coefs=coefs, areas=areas, microdata=units)


def blurred(survey: Survey, without_zeros: bool, law: Law) -> Survey:
    """Give each response the variance of the interval that it stands for.

    A value that many units share stands for about as wide an interval as would hold that many. An
    exact fit then gains nothing, and no variance can collapse. Only a mixture's could.
    """
    units, rows = survey.units, survey.canonical_rows
    rows = rows[units.raw[rows] > 0] if without_zeros and units.raw.any() else rows
    y, x = winsorised(units.y[rows]), units.x[rows]
    sd = float(y.std()) or float(np.abs(y).max()) or 1.0
    least = max(_LEAST_ERROR * robust_sd(y - x @ ridge(x, y)), 1e-4 * sd)
    _, value, counts = np.unique(units.y[rows], return_inverse=True, return_counts=True)
    blur = np.full(len(units.y), least**2)
    if law.is_mixture:
        blur[rows] += (np.sqrt(2 * np.pi) * y.std() * (counts[value] - 1) / len(y)) ** 2 / 12
    return replace(survey, microdata=replace(units, blur=blur))


def view_again(structure: Structure, given: Survey, saved: Survey) -> Survey:
    """See freshly prepared data as a saved fit saw its own."""
    # The saved means are kept, which spares a pass over the census.
    given = rescaled(given, structure.response, structure.reshaping, saved.areas.means)
    if structure.amount and structure.amount.information is None:
        given = blurred(given, structure.presence is not None, structure.amount.law)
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
