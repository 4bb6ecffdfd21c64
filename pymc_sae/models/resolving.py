"""From the ``model`` argument to a `ModelSpec`, loading PyMC only if the user has."""

from typing import Any

from pymc_sae._runtime.arguments import choose, truth_value
from pymc_sae._runtime.present.text import quoted
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.models.spec import AREA_MODELS, AUTOMATIC, MODELS, ModelSpec
from pymc_sae.structure.area_level.automatic import automatic_area_structure
from pymc_sae.structure.area_level.building import check_terms_serve_areas
from pymc_sae.structure.area_level.textbook import textbook_structure
from pymc_sae.structure.automatic.choosing import automatic_structure
from pymc_sae.structure.automatic.kinds import RESPONSE_KINDS, kind_for_gibbs
from pymc_sae.structure.automatic.reasons import formula_choices
from pymc_sae.structure.building import build_structure, check_terms
from pymc_sae.structure.families import FAMILIES, Family, FayHerriot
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


def _specify_for_areas(
    data: Survey, name: str, priors: Any, terms: Any, weighted: bool, family: Any
) -> tuple[ModelSpec, Survey]:
    """Build a model of direct estimates."""
    if truth_value("weighted", weighted):
        data.require_unit_level("weighted=True", "Their weights are in the estimates already.")
    if family is not None:
        data.require_unit_level("family=", "Say what they are with kind= in prepare_areas.")
    further_terms = check_terms(terms)
    check_terms_serve_areas(further_terms)
    if name == AUTOMATIC:
        structure, data, choices = automatic_area_structure(data, further_terms)
        return ModelSpec(structure, automatic=True, choices=choices), data
    checked = {}
    if priors is not None:
        from pymc_sae.models.priors import check_priors

        checked = check_priors(FayHerriot(), priors, len(data.coefs))
    structure, data = textbook_structure(data, further_terms, "sigma2_v" not in checked)
    return ModelSpec(structure, checked), data


def model_name(argument: str, model: Any, data: Survey) -> str:
    """Check a model's name. One for the other level of data is refused with the reason."""
    is_known = isinstance(model, str) and model.lower() in (*MODELS, *AREA_MODELS)
    if not is_known:
        choose(argument, model, AREA_MODELS if data.is_area_level else MODELS)
    name = str(model).lower()
    if name not in AREA_MODELS:
        data.require_unit_level(f"The model {quoted(name)}", 'Fit model="auto" or "fh".')
    if name not in MODELS and not data.is_area_level:
        raise DataError(
            f"The model {quoted(name)} is for a table of direct estimates, and these data are "
            "sampled units. Make such a table with sae.direct, and give it to sae.prepare_areas."
        )
    return name


def resolve_model(
    model: Any,
    data: Survey,
    priors: Any = None,
    terms: Any = None,
    weighted: bool = False,
    family: Any = None,
    sampler: str = "nuts",
) -> tuple[ModelSpec, Survey]:
    """Check a model's name and options, or a model object. Also return its view of the data."""
    if family is not None and not (isinstance(model, str) and model.lower() == AUTOMATIC):
        raise DataError('family= goes with model="auto". Any other model has its own family.')
    if isinstance(model, str):
        name = model_name("model", model, data)
        if name == AUTOMATIC and priors is not None:
            raise DataError(
                "The automatic model has proper priors of its own, and takes no others."
            )
        if data.is_area_level:
            return _specify_for_areas(data, name, priors, terms, weighted, family)
        if name != AUTOMATIC:
            return specify(data, FAMILIES[name], priors, terms, weighted)
        if family is None and sampler == "gibbs":
            family = kind_for_gibbs(data)
        return specify_automatic(data, terms, weighted, family)
    from pymc_sae.models.origin import inspect_model

    options = {"priors": priors is not None, "terms": terms is not None, "weighted": weighted}
    for option, is_given in options.items():
        if is_given:
            raise DataError(
                f"{option}= goes with a model's name. Give a model object's to its factory."
            )
    return inspect_model(model, data)
