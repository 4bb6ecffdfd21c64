"""From a law and a list of terms to a `Structure`, and the data as that structure sees them."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.text import counted, listing, notify, quoted
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.data.checks.propriety import Information, check_rank
from pymc_sae.data.response.values import two_values
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.formulas.response import Response
from pymc_sae.structure.blocks import Block, Term
from pymc_sae.structure.families import Law
from pymc_sae.structure.families.bernoulli import Bernoulli
from pymc_sae.structure.model import Part, Structure
from pymc_sae.structure.model_data import likelihood_powers, rescaled
from pymc_sae.structure.reshaping import Reshaping
from pymc_sae.structure.sums import Sum
from pymc_sae.structure.term_context import AddedColumns, Setting
from pymc_sae.structure.terms.area_effect import AreaEffect
from pymc_sae.structure.terms.cluster_effect import ClusterEffect
from pymc_sae.structure.terms.regression import Regression
from pymc_sae.tables.labels import label_text

ALWAYS = (Regression(), AreaEffect(), ClusterEffect())
_LOG_ODDS_SCALE = 1.8  # the logistic distribution's SD
_PRESENCE = "nonzero_"


def plain_structure(survey: Survey, law: Law) -> Structure:
    """Give one of the paper's models, which learns nothing from the units."""
    areas = tuple(map(label_text, survey.areas.labels))
    mean = Sum((Regression().block(survey.coefs), AreaEffect().block(areas)))
    return Structure(survey.response, Part(law, mean, information=survey.information))


def check_terms(terms: Any) -> tuple[Term, ...]:
    """Check the ``terms`` argument."""
    given: Any = (
        (terms,) if isinstance(terms, Term | type | str) else () if terms is None else terms
    )
    example = 'such as [sae.terms.Smooth("age"), sae.terms.Spread()]'
    if not isinstance(given, Sequence):
        raise DataError(f"terms must be a list, {example}.")
    for term in given:
        if isinstance(term, type) and issubclass(term, Term):
            raise DataError(f"Call {term.__name__}(...) to make the term, and pass the result.")
        if not isinstance(term, Term):
            raise DataError(f"terms must come from sae.terms, {example}, not be {quoted(term)}.")
    if repeated := [term for term, count in Counter(given).items() if count > 1]:
        raise DataError(f"terms has {listing(repeated)} more than once.")
    return tuple(given)


def _blocks(terms: Sequence[Term], setting: Setting) -> list[Block]:
    blocks: list[Block] = []
    for term in terms:
        try:
            blocks += term.learn(setting)
        except DataError as error:
            raise DataError(f"Cannot use {term!r}. {error}") from None
    return blocks


def _distinct(blocks: list[Block], prefix: str = "") -> tuple[Block, ...]:
    """Name the blocks apart: columns "a b" and "a-b" would give one name."""
    names: list[str] = []
    for block in blocks:
        name = prefix + block.name
        while name in names:
            name += "_"
        names.append(name)
    return tuple(replace(own, name=name) for own, name in zip(blocks, names, strict=True))


def _amount(law: Law, terms: Sequence[Term], added: AddedColumns, rows: Ints, proper: bool) -> Part:
    survey = added.survey
    units, information = survey.units, None if proper else survey.information
    if not proper and len(rows) < len(units.y):
        try:
            check_rank(survey.coefs, units.x[rows])
        except DataError as error:
            raise DataError(f"Among the responses above 0: {error}") from None
        information = Information.of(units.x[rows], units.y[rows], units.area[rows])
    setting = Setting(added, rows, units.y[rows], None, proper)
    blocks = _distinct(_blocks(terms, setting))
    mean, spread = (Sum(tuple(b for b in blocks if b.to_spread == own)) for own in (False, True))
    return Part(law, mean, spread, setting.scale, information)


def _presence(
    terms: Sequence[Term], added: AddedColumns, rows: Ints, absent: float, prefix: str
) -> Part:
    above = (added.survey.units.raw[rows] > absent).astype(float)
    setting = Setting(added, rows, above, _LOG_ODDS_SCALE, proper=True)
    blocks = [block for block in _blocks(terms, setting) if not block.to_spread]
    return Part(Bernoulli(), Sum(_distinct(blocks, prefix)), scale=_LOG_ODDS_SCALE)


def _check_zeros(term: Term, survey: Survey, proper: bool) -> None:
    units = survey.units
    if (negative := units.raw < 0).any() and not two_values(units.raw):
        raise DataError(
            f"Cannot use {term!r}. The response is negative in "
            f"{counted(int(negative.sum()), 'row')} ({listing(units.row_names[negative])})."
        )
    if not (proper or units.raw.any()):
        raise DataError(f"Cannot use {term!r}. The response is 0 in every row.")


def build_structure(
    survey: Survey,
    law: Law,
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
    power = likelihood_powers(survey) if weighted else None
    if power is not None:
        survey = replace(survey, microdata=replace(survey.units, power=power))
    if not (terms or proper) and power is None and survey.clusters is None:
        return plain_structure(survey, law), survey
    for term in terms:
        if term.needs_census and not survey.has_census:
            raise DataError(
                f"Cannot use {term!r} with area means: {term.needs_census}. Pass census= to "
                "prepare in place of means=."
            )

    splitter = next((term for term in terms if term.splits_zeros), None)
    binary_levels = two_values(survey.units.raw) if splitter else None
    if binary_levels:  # two values are two values on any scale
        survey = rescaled(survey, Response(survey.response.column), None)
    levels = binary_levels or (0.0, 1.0)
    added, rows, raw = AddedColumns(survey, reshaping), survey.canonical_rows, survey.units.raw
    every, amount, presence = [*ALWAYS, *terms], None, None
    with single_threaded_blas:
        if splitter is None:
            amount = _amount(law, every, added, rows, proper)
        else:
            _check_zeros(splitter, survey, proper)
            if not binary_levels:
                amount = _amount(law, every, added, rows[raw[rows] > 0], proper)
            presence = _presence(every, added, rows, levels[0], _PRESENCE if amount else "")
    structure = Structure(survey.response, amount, presence, tuple(terms), levels=levels)
    used = {
        splitter,
        *(own.term for p in structure.parts for own in p.mean.blocks + p.spread.blocks),
    }
    if not proper and (idle := [term for term in terms if term not in used]):
        notify(f"These data give {listing(idle)} nothing to work on, so the model is without it.")
    population = added.population
    structure = replace(
        structure,
        averages=population.averages(structure.main.mean),
        added=tuple(added.columns),
        added_digest=population.digest(),
        reshaping=reshaping,
        weighted=power is not None,
    )
    return structure, added.survey
