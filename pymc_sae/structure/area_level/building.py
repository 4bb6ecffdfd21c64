"""What both area-level models share: their view of the data, and a `Structure` of their blocks."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.data.checks.propriety import Information
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.formulas.response import Response
from pymc_sae.structure.blocks import Block, Term
from pymc_sae.structure.in_time import time_terms
from pymc_sae.structure.model import Part, Structure
from pymc_sae.structure.parts import learn_blocks, named_apart
from pymc_sae.structure.sums import Sum
from pymc_sae.structure.term_context import AddedColumns, TermContext


def area_view(
    survey: Survey, response: Response, coefs: tuple[str, ...], x: Floats, is_used: Bools
) -> Survey:
    """Give the data as a model sees them: on its scale, with its columns and the areas it uses."""
    assert survey.area_table is not None
    rows = None
    if survey.area_table.published is not None:
        rows = survey.published.as_observations(survey.areas.labels, x, is_used)
        rows = replace(rows, y=response.forward(rows.raw))
    return replace(
        survey,
        response=response,
        coefs=coefs,
        areas=replace(survey.areas, n=is_used.astype(np.int64), means=x),
        information=Information.of_areas(int(is_used.sum()), len(coefs)),
        observed=rows,
    )


def check_terms_serve_areas(terms: Sequence[Term]) -> None:
    """Refuse the terms that describe units."""
    for term in terms:
        if not term.serves_areas:
            raise DataError(
                f"Cannot use {term!r}: it describes sampled units, and these data are direct "
                "estimates by area. Write what it would add in the formula."
            )


def area_structure(
    view: Survey, part: Part, terms: Sequence[Term], change_unit: float | None = None
) -> tuple[Structure, Survey]:
    """Add a user's terms to the blocks that every model has. The view gains their columns."""
    terms = [*time_terms(view, terms), *terms]
    added = AddedColumns(view, None)
    rows = view.canonical_rows
    y = part.family.on_link_scale(view.observations.y[rows])
    context = TermContext(added, rows, y, part.scale, proper=True)
    context.change_unit = change_unit or context.scale
    with single_threaded_blas:
        further: list[Block] = learn_blocks(terms, context)
    mean = Sum(named_apart([*part.mean.blocks, *further]))
    structure = Structure(
        view.response,
        replace(part, mean=mean),
        terms=tuple(terms),
        averages=added.population.averages(mean),
        added=tuple(added.columns),
        added_digest=added.population.digest(),
        keeps_every_value=True,
    )
    return structure, added.survey
