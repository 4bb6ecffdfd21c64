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


def written_fit(
    model: Any, spec: ModelSpec, terms: Any, **options: Any
) -> tuple[str, tuple[Input, ...]]:
    """Write the call of `fit`, and give what its terms read beyond the data."""
    is_named = isinstance(model, str)
    written_terms = [as_written(term) for term in check_terms(terms)]
    keywords = given(
        terms=[Code(each.text) for each in written_terms] or None,
        priors=_priors(spec) if is_named else None,
        **options,
    )
    text = statement(
        "fit = sae.fit", Code("data"), spec.name if is_named else Code("model"), **keywords
    )
    notes = [
        f"# prior_of_{name} is {prior.text}" for name, prior in spec.priors.items() if is_named
    ]
    if not is_named:
        notes = [
            f"# model is a pm.Model of the data: {spec.title}, with the terms and priors listed"
        ]
        written_terms = [as_written(term) for term in spec.structure.terms]
    inputs = tuple(each for term in written_terms for each in term.inputs)
    return "\n".join([*notes, text]), inputs
