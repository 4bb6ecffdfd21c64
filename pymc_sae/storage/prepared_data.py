"""The data as `prepare` gave them. A file's other arrays are the model's view of them."""

from dataclasses import asdict, replace
from typing import Any

import numpy as np
import xarray as xr

from pymc_sae.data.response.scale_choice import chosen_response
from pymc_sae.data.survey import Survey
from pymc_sae.formulas.formula import parse_formula
from pymc_sae.formulas.response import Response
from pymc_sae.structure.model import Structure
from pymc_sae.structure.reshaping import Reshaping


def describe_prepared(
    prepared: Survey, view: Survey, groups: dict[str, xr.Dataset]
) -> dict[str, Any]:
    """Add to a file's groups what the model's view has changed, and give the rest as a record."""
    groups["pymc_sae"]["prepared_means"] = ("area", "coef"), prepared.areas.means
    if "pymc_sae_units" in groups and not np.array_equal(prepared.units.x, view.units.x):
        groups["pymc_sae_units"]["prepared_x"] = ("unit", "coef"), prepared.units.x
    return {
        "response": asdict(prepared.response),
        "coefs": prepared.coefs,
        "bounds": prepared.bounds,
        "labels": list(prepared.labels.items()),
        "is_categorical": prepared.is_categorical,
    }


def _with_response(survey: Survey, response: Response) -> Survey:
    """Put the response on the formula's scale, and drop what only a model adds to the units."""
    if survey.observed is None:
        return replace(survey, response=response)
    units = survey.units
    y = units.y if response == survey.response else response.forward(units.raw)
    units = replace(units, y=y, likelihood_weight=None, rounding_variance=None, added=None)
    return replace(survey, response=response, observed=units)


def _formulas_response(survey: Survey) -> Response:
    """Return the scale that `prepare` gave the response, choosing it again for ``boxcox(y)``."""
    response = parse_formula(survey.formula).response
    if not response.chosen:
        return response
    if survey.observed is None:  # so nothing can be computed from it
        return survey.response
    units = survey.units
    return chosen_response(response.column, units.raw, units.x, survey.areas.rank[units.area])


def _without_logs(view: Survey, reshaping: Reshaping) -> Survey:
    """Undo the logs. An area's mean of a logged column is lost, and is left as NaN."""
    is_logged = ~np.isnan(reshaping.shift)
    areas = replace(view.areas, means=np.where(is_logged, np.nan, view.areas.means))
    units = None
    if view.observed is not None:
        units = replace(view.units, x=reshaping.undo(view.units.x))
    return replace(view, coefs=reshaping.plain_names(view.coefs), areas=areas, observed=units)


def restore_prepared(
    view: Survey, structure: Structure, record: dict[str, Any], groups: dict[str, xr.Dataset]
) -> Survey:
    """Give the data that were fitted. Before format 3, they are worked out from the view."""
    if "prepared" not in record:
        if structure.reshaping is None:
            return _with_response(view, view.response)
        survey = _without_logs(view, structure.reshaping)
        return _with_response(survey, _formulas_response(survey))
    areas = replace(view.areas, means=groups["pymc_sae"]["prepared_means"].to_numpy())
    prepared = record["prepared"]
    least, most = prepared.get("bounds", view.bounds)
    survey = replace(
        view,
        coefs=tuple(prepared["coefs"]),
        areas=areas,
        bounds=(float(least), float(most)),
        labels=dict(prepared.get("labels", ())),
        is_categorical=prepared.get("is_categorical", False),
    )
    if "prepared_x" in groups.get("pymc_sae_units", ()):
        x = groups["pymc_sae_units"]["prepared_x"].to_numpy()
        survey = replace(survey, observed=replace(view.units, x=x))
    return _with_response(survey, Response(**prepared["response"]))
