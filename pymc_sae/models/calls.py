"""The call that made a fit, written as Python, for its record."""

from typing import Any

from pymc_sae._runtime.present.python_text import Code, given, statement, variable
from pymc_sae.models.spec import ModelSpec
from pymc_sae.structure.blocks import as_written
from pymc_sae.structure.building import check_terms
from pymc_sae.tables.inputs import Input


def _priors(spec: ModelSpec) -> dict[str, Code] | None:
    """Stand a variable for each prior. PyMC's own parameters are not those that the user gave."""
    return {name: variable(f"prior of {name}") for name in spec.priors} or None


def _comments(spec: ModelSpec, is_named: bool) -> list[str]:
    """Say what the call's variables stand for."""
    lines = [f"# prior_of_{name} is {prior.text}" for name, prior in spec.priors.items()]
    if is_named:
        return lines
    terms = ", ".join(map(repr, spec.structure.terms)) or "none"
    weights = ", and weighted=True" if spec.structure.weighted else ""
    return [f"# model is a pm.Model: {spec.title}, with the terms {terms}{weights}", *lines]


def written_fit(
    model: Any, spec: ModelSpec, terms: Any, **options: Any
) -> tuple[str, tuple[Input, ...]]:
    """Write the call of `fit`, and give what its terms read beyond the data."""
    is_named = isinstance(model, str)
    keywords = given(
        terms=[Code(as_written(term).text) for term in check_terms(terms)] or None,
        priors=_priors(spec) if is_named else None,
        **options,
    )
    written_model = spec.name if is_named else Code("model")
    text = statement("fit = sae.fit", Code("data"), written_model, **keywords)
    inputs = tuple(each for term in spec.structure.terms for each in as_written(term).inputs)
    return "\n".join([*_comments(spec, is_named), text]), inputs
