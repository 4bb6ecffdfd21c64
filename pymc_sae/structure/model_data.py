"""The data as a model sees them: on its scale, and with what its terms read."""

from dataclasses import replace

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import listing
from pymc_sae.constants.priors import LEAST_ROUNDING_RESIDUAL_SHARE, LEAST_ROUNDING_RESPONSE_SHARE
from pymc_sae.data.regression.basis import ridge
from pymc_sae.data.regression.robust import robust_sd, winsorised
from pymc_sae.data.sample.effective_sizes import effective_weights
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.formulas.response import Response
from pymc_sae.structure.area_level.building import area_view
from pymc_sae.structure.families import Family
from pymc_sae.structure.model import Structure
from pymc_sae.structure.population import Population
from pymc_sae.structure.reshaping import Reshaping
from pymc_sae.structure.term_context import AddedColumns


def likelihood_weights(survey: Survey) -> Floats | None:
    """Scale the weights to sum to each area's effective size. Give None if that makes all 1."""
    units = survey.units
    if units.weight is None:
        raise DataError(
            "weighted=True needs survey weights. Name their column with weights= in prepare."
        )
    weights = effective_weights(units.area, units.weight / units.weight.max(), len(survey.areas.n))
    # Rounded, so that the weights' scale cannot change a digit, which a chain would amplify.
    weights = weights.astype(np.float32).astype(float)
    return None if (weights == 1).all() else weights


def rescaled(
    survey: Survey, response: Response, reshaping: Reshaping | None, means: Floats | None = None
) -> Survey:
    """Put the response on another scale, and reshape the design columns."""
    units = survey.observations
    areas = survey.areas
    coefs = survey.coefs
    if response != survey.response:
        # Zeros that have a separate model, and wild negatives, may lie outside its domain.
        inside = units.raw > response.least
        y = response.forward(np.where(inside, units.raw, units.raw[inside].min()))
        units = replace(units, y=y)
    if reshaping is not None:
        if means is None:
            means = Population(survey, reshaping).area_means(lambda rows: rows.x)
        units = replace(units, x=reshaping.apply(units.x))
        areas = replace(areas, means=means)
        coefs = reshaping.names(coefs)
    return replace(survey, response=response, coefs=coefs, areas=areas, observed=units)


def _least_rounding_sd(x: Floats, y: Floats) -> float:
    """Return the rounding error that even a response with no ties is given."""
    response_sd = float(y.std()) or float(np.abs(y).max()) or 1.0
    residual_sd = robust_sd(y - x @ ridge(x, y))
    return max(
        LEAST_ROUNDING_RESIDUAL_SHARE * residual_sd, LEAST_ROUNDING_RESPONSE_SHARE * response_sd
    )


def _variance_from_ties(y: Floats, sd: float) -> Floats:
    """Return, for each response, the variance of a uniform interval that would hold its ties."""
    _, value_index, counts = np.unique(y, return_inverse=True, return_counts=True)
    n_ties = counts[value_index] - 1
    # At its peak, a normal density puts a share p of the units within sqrt(2 pi) sd p.
    width = np.sqrt(2 * np.pi) * sd * n_ties / len(y)
    return width**2 / 12


def with_rounding_variance(survey: Survey, without_zeros: bool, family: Family) -> Survey:
    """Give each response the variance of the interval that it stands for.

    A value that many units share stands for about as wide an interval as would hold that many. An
    exact fit then gains nothing, and no variance can collapse. Only a mixture's could.
    """
    units = survey.observations
    rows = survey.canonical_rows
    if without_zeros and units.raw.any():
        rows = rows[units.raw[rows] > 0]
    winsorised_y = winsorised(units.y[rows])
    least_sd = _least_rounding_sd(units.x[rows], winsorised_y)
    rounding_variance = np.full(len(units.y), least_sd**2)
    if family.is_mixture:
        rounding_variance[rows] += _variance_from_ties(units.y[rows], winsorised_y.std())
    return replace(survey, observed=replace(units, rounding_variance=rounding_variance))


def view_again(structure: Structure, given: Survey, saved: Survey) -> Survey:
    """See freshly prepared data as a saved fit saw them."""
    if given.is_area_level:
        given = area_view(given, saved.response, saved.coefs, saved.areas.means, saved.areas.n > 0)
    else:
        given = _units_as_fitted(structure, given, saved)
    added = AddedColumns(given, structure.reshaping)
    for column in structure.added:
        added.position(column)
    if added.population.digest() != structure.added_digest:
        raise DataError(
            f"These data differ from those that were fitted, in "
            f"{listing(column.name for column in structure.added)}, which the model's terms read."
        )
    return added.survey


def _units_as_fitted(structure: Structure, given: Survey, saved: Survey) -> Survey:
    # The saved means are kept, which spares a pass over the census.
    given = rescaled(given, structure.response, structure.reshaping, saved.areas.means)
    given = replace(given, labels=saved.labels or given.labels, is_categorical=saved.is_categorical)
    if structure.main.family.is_count:
        given = replace(given, bounds=saved.bounds)
    if not structure.main.family.is_discrete and structure.main.information is None:
        given = with_rounding_variance(given, structure.hurdle is not None, structure.main.family)
    if structure.weighted:
        given = replace(
            given, observed=replace(given.observations, likelihood_weight=likelihood_weights(given))
        )
    return given
