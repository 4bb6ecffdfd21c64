"""From a family and a list of terms to a `Structure`, and the data as it sees them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
from scipy import sparse

from pymc_sae._runtime.present.notices import notify
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.data.response.values import two_values
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.formulas.response import Response
from pymc_sae.structure.blocks import Term
from pymc_sae.structure.categories import most_common_first
from pymc_sae.structure.families import Family
from pymc_sae.structure.families.bernoulli import Bernoulli
from pymc_sae.structure.in_time import time_terms
from pymc_sae.structure.model import Part, Structure
from pymc_sae.structure.model_data import likelihood_weights, rescaled
from pymc_sae.structure.parts import (
    learn_binary_part,
    learn_category_parts,
    learn_count_part,
    learn_part,
)
from pymc_sae.structure.reshaping import Reshaping
from pymc_sae.structure.sums import Sum
from pymc_sae.structure.term_context import AddedColumns
from pymc_sae.structure.terms.area_effect import AreaEffect
from pymc_sae.structure.terms.cluster_effect import ClusterEffect
from pymc_sae.structure.terms.regression import Regression
from pymc_sae.tables.labels import label_text

ALWAYS = (Regression(), AreaEffect(), ClusterEffect())
_HURDLE_PREFIX = "nonzero_"


def plain_structure(survey: Survey, family: Family) -> Structure:
    """Give one of the paper's models, which learns nothing from the units."""
    areas = tuple(map(label_text, survey.areas.labels))
    mean = Sum((Regression().block(survey.coefs), AreaEffect().block(areas)))
    return Structure(survey.response, Part(family, mean, information=survey.information))


def check_terms(terms: Any) -> tuple[Term, ...]:
    """Check the ``terms`` argument."""
    given: Any = terms
    if terms is None:
        given = ()
    elif isinstance(terms, Term | type | str):
        given = (terms,)
    example = 'such as [sae.terms.Smooth("age"), sae.terms.Spread()]'
    if not isinstance(given, Sequence):
        raise DataError(f"terms must be a list, {example}.")
    for term in given:
        if isinstance(term, type) and issubclass(term, Term):
            raise DataError(f"Call {term.__name__}(...) to make the term, and pass the result.")
        if not isinstance(term, Term):
            raise DataError(f"terms must come from sae.terms, {example}, not be {quoted(term)}.")
    repeated = [term for term, count in Counter(given).items() if count > 1]
    if repeated:
        raise DataError(f"terms has {listing(repeated)} more than once.")
    return tuple(given)


def _check_zeros(term: Term, family: Family, survey: Survey, proper: bool) -> None:
    if family.is_categorical:
        raise DataError(f"Cannot use {term!r}. The response holds categories.")
    units = survey.observations
    negative = units.raw < 0
    if negative.any() and not two_values(units.raw):
        raise DataError(
            f"Cannot use {term!r}. The response is negative in "
            f"{counted(int(negative.sum()), 'row')} ({listing(units.row_names[negative])})."
        )
    if not units.raw.any() and (family.is_count or not proper):
        raise DataError(f"Cannot use {term!r}. The response is 0 in every row.")


def _check_population_serves(terms: Sequence[Term], survey: Survey) -> None:
    for term in terms:
        if term.needs_census and not survey.has_census:
            raise DataError(
                f"Cannot use {term!r} with area means: {term.needs_census}. Pass census= to "
                "prepare in place of means=."
            )


def _notify_of_idle_terms(structure: Structure) -> None:
    """Name the terms that built no block, though they were meant to."""
    used = {
        block.term for part in structure.parts for block in part.mean.blocks + part.spread.blocks
    }
    idle = [term for term in structure.terms if term not in used and not term.splits_zeros]
    if idle:
        notify(f"These data give {listing(idle)} nothing to work on, so the model is without it.")


def _learn_parts(
    family: Family, terms: Sequence[Term], added: AddedColumns, splits_zeros: bool, proper: bool
) -> Structure:
    """Build every part that a family needs."""
    survey = added.survey
    raw = survey.observations.raw
    response = survey.response
    every_term = [*ALWAYS, *terms]
    if family.is_binary:
        levels = two_values(raw)
        assert levels is not None
        main = learn_binary_part(family, every_term, added, levels[0])
        return Structure(response, main, terms=tuple(terms), levels=levels)
    if family.is_categorical:
        categories = most_common_first(raw)
        main, *further = learn_category_parts(family, every_term, added, categories)
        return Structure(
            response, main, terms=tuple(terms), categories=categories, further=tuple(further)
        )

    rows = survey.canonical_rows
    if splits_zeros:
        rows = rows[raw[rows] > 0]
    if family.is_count:
        main = learn_count_part(family, every_term, added, rows, least_count=float(splits_zeros))
    else:
        main = learn_part(family, every_term, added, rows, proper)
    hurdle = None
    if splits_zeros:
        hurdle = learn_binary_part(Bernoulli(), every_term, added, 0.0, _HURDLE_PREFIX)
    limits = (0.0 if family.is_count else -np.inf, np.inf)
    return Structure(response, main, hurdle, tuple(terms), limits=limits)


def build_structure(
    survey: Survey,
    family: Family,
    terms: Sequence[Term] = (),
    *,
    weighted: bool = False,
    proper: bool = False,
    reshaping: Reshaping | None = None,
) -> tuple[Structure, Survey]:
    """Learn every term. The survey comes back with any columns and powers that they need."""
    if np.isnan(survey.areas.means).any():
        raise DataError(
            "The release that saved this fit kept only the logs of some covariates' area means, so "
            "its data cannot be fitted again. Use data from sae.prepare."
        )
    likelihood_weight = likelihood_weights(survey) if weighted else None
    if likelihood_weight is not None:
        survey = replace(
            survey, observed=replace(survey.observations, likelihood_weight=likelihood_weight)
        )
    terms = [*time_terms(survey, terms), *terms]
    is_plain = not (terms or proper) and likelihood_weight is None and survey.clusters is None
    if is_plain and not family.is_discrete:
        return plain_structure(survey, family), survey

    _check_population_serves(terms, survey)
    zeros_term = next((term for term in terms if term.splits_zeros), None)
    if zeros_term is not None and not family.is_discrete and two_values(survey.observations.raw):
        family = Bernoulli()
    if family.is_binary:  # two values are two values on any scale
        survey = rescaled(survey, Response(survey.response.column), None)
    if zeros_term is not None:
        _check_zeros(zeros_term, family, survey, proper)

    added = AddedColumns(survey, reshaping)
    with single_threaded_blas:
        structure = _learn_parts(family, terms, added, zeros_term is not None, proper)
    if not proper:  # the automatic model offers terms that the user never asked for
        _notify_of_idle_terms(structure)

    population = added.population
    averages = [population.averages(part.mean) for part in structure.averaged_parts]
    structure = replace(
        structure,
        averages=sparse.hstack(averages, format="csr"),
        added=tuple(added.columns),
        added_digest=population.digest(),
        reshaping=reshaping,
        weighted=likelihood_weight is not None,
    )
    return structure, added.survey
