"""Marking a model as it leaves its factory, and telling later what a user has done to it."""

from dataclasses import dataclass, replace
from typing import Any

import pymc as pm

from pymc_sae._runtime.present.text import listing
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.models.assembling import build_model
from pymc_sae.models.spec import MODELS, ModelSpec


@dataclass(frozen=True)
class _Origin:
    """A model as it left its factory."""

    spec: ModelSpec
    data: Survey  # as the model sees them
    names: frozenset[str]
    density: tuple[Any, ...]
    settings: tuple[Any, ...]
    arrays: list[tuple[Any, Any]]


def _density_terms(model: pm.Model) -> tuple[Any, ...]:
    observed = (model.rvs_to_values[rv] for rv in model.observed_RVs)
    return (*model.free_RVs, *model.observed_RVs, *observed, *model.potentials)


def _settings(model: pm.Model) -> tuple[Any, ...]:
    return (*model.rvs_to_initial_values.values(), *model.rvs_to_transforms.values())


def _same_objects(now: tuple[Any, ...], before: tuple[Any, ...]) -> bool:
    return len(now) == len(before) and all(a is b for a, b in zip(now, before, strict=True))


def marked_model(spec: ModelSpec, data: Survey) -> pm.Model:
    """Build a model that remembers what it was built from."""
    with single_threaded_blas:
        model, data_variables = build_model(data, spec)
    model.sae_origin = _Origin(
        spec,
        data,
        frozenset(model.named_vars),
        _density_terms(model),
        _settings(model),
        [(array, array.get_value(borrow=True)) for array in data_variables],
    )
    return model


def snapshot(model: pm.Model) -> pm.Model:
    """Copy a model's registers, so that later edits to it do not reach the copy.

    PyMC's own copy refuses a model with initial values.
    """
    copy = object.__new__(type(model))
    for name, value in vars(model).items():
        if isinstance(value, list):
            value = list(value)
        elif isinstance(value, dict):
            value = dict(value)
        setattr(copy, name, value)
    return copy


def _list_each_response_once(model: Any) -> None:
    """Undo PyMC 5's posterior predictive, which lists the response again and so counts it twice."""
    responses = list(dict.fromkeys(model.observed_RVs))
    if len(responses) < len(model.observed_RVs):
        model.observed_RVs = type(model.observed_RVs)(responses)


def inspect_model(model: Any, data: Survey) -> tuple[ModelSpec, Survey]:
    """Tell which factory a model came from, and what has been done to it since."""
    origin = getattr(model, "sae_origin", None)
    if not isinstance(origin, _Origin):
        raise DataError(
            f"model must be one of {listing(MODELS, 10)}, or a pm.Model from sae.dg_model, "
            "sae.cdm_model, sae.gdm_model, sae.auto_model or sae.pymc_model. Edit such a model "
            "inside `with model:`; a copy, as pm.do makes, can be sampled with pm.sample."
        )
    _list_each_response_once(model)
    has_new_arrays = any(
        array.get_value(borrow=True) is not value for array, value in origin.arrays
    )
    if origin.data.digest != data.digest or has_new_arrays:
        raise DataError("The model was built from other data. Build it from the data that you fit.")
    additions = tuple(name for name in model.named_vars if name not in origin.names)
    altered = not _same_objects(_density_terms(model), origin.density)
    is_stock = (
        origin.spec.parameterization != "paper"
        and not (additions or altered)
        and _same_objects(_settings(model), origin.settings)
    )
    users_model = None if is_stock else snapshot(model)
    spec = replace(origin.spec, additions=additions, altered=altered, pymc_model=users_model)
    return spec, origin.data
