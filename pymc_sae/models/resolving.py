"""From the ``model`` argument to a `ModelSpec`, loading PyMC only if the user has."""

from collections.abc import Mapping
from typing import Any

from pymc_sae._runtime.text import choose
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.models.spec import KINDS, ModelSpec
from pymc_sae.structure.laws import LAWS


def resolve_model(model: Any, data: Survey, priors: Mapping[str, Any] | None) -> ModelSpec:
    """Check a model's name with any priors, or a model object."""
    if isinstance(model, str) and priors is None:
        return ModelSpec(LAWS[choose("model", model, KINDS)])
    from pymc_sae.models.factories import checked_priors, inspect_model

    if isinstance(model, str):
        law = LAWS[choose("model", model, KINDS)]
        return ModelSpec(law, checked_priors(law, data, priors))
    if priors is not None:
        raise DataError("priors= goes with a model's name. Give a model object's to its factory.")
    return inspect_model(model, data)
