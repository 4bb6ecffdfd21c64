"""From the ``model`` argument to a `ModelSpec`, loading PyMC only if the user has."""

from typing import Any

from pymc_sae._runtime.arguments import choose, truth_value
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.models.spec import AUTOMATIC, MODELS, ModelSpec
from pymc_sae.structure.automatic.choosing import automatic_structure
from pymc_sae.structure.automatic.kinds import RESPONSE_KINDS
from pymc_sae.structure.automatic.reasons import formula_choices
from pymc_sae.structure.building import build_structure, check_terms
from pymc_sae.structure.families import FAMILIES, Family
from pymc_sae.structure.suiting import suited_to


def specify(
    data: Survey, family: Family, priors: Any = None, terms: Any = None, weighted: bool = False
) -> tuple[ModelSpec, Survey]:
    """Build a named model, and check that its posterior is proper."""
    weighted = truth_value("weighted", weighted)
    data = suited_to(family, data)
    structure, data = build_structure(data, family, check_terms(terms), weighted=weighted)
    checked = {}
    if priors is not None:
        from pymc_sae.models.priors import check_priors

        if structure.is_binary:
            raise DataError("A response of only two values has proper priors, and takes no others.")
        if family.is_discrete:
            raise DataError(
                f"The {family.title.lower()} model has proper priors, and takes no others."
            )
        checked = check_priors(family, priors, len(data.coefs))
    problem = structure.problem(checked)
    if problem:
        raise DataError(problem)
    return ModelSpec(structure, checked, choices=formula_choices(data)), data


def specify_automatic(
    data: Survey, terms: Any, weighted: bool, family: Any = None
) -> tuple[ModelSpec, Survey]:
    """Build the automatic model, with any further terms."""
    further_terms = check_terms(terms)
    weighted = truth_value("weighted", weighted)
    kind = None if family is None else choose("family", family, RESPONSE_KINDS)
    structure, data, choices = automatic_structure(data, further_terms, weighted, kind)
    return ModelSpec(structure, automatic=True, choices=choices), data


def resolve_model(
    model: Any,
    data: Survey,
    priors: Any = None,
    terms: Any = None,
    weighted: bool = False,
    family: Any = None,
) -> tuple[ModelSpec, Survey]:
    """Check a model's name and options, or a model object. Also return its view of the data."""
    if family is not None and not (isinstance(model, str) and model.lower() == AUTOMATIC):
        raise DataError('family= goes with model="auto". Any other model has its own family.')
    if isinstance(model, str):
        name = choose("model", model, MODELS)
        if name != AUTOMATIC:
            return specify(data, FAMILIES[name], priors, terms, weighted)
        if priors is not None:
            raise DataError(
                "The automatic model has proper priors of its own, and takes no others."
            )
        return specify_automatic(data, terms, weighted, family)
    from pymc_sae.models.origin import inspect_model

    options = {"priors": priors is not None, "terms": terms is not None, "weighted": weighted}
    for option, is_given in options.items():
        if is_given:
            raise DataError(
                f"{option}= goes with a model's name. Give a model object's to its factory."
            )
    return inspect_model(model, data)
