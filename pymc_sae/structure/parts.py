"""Learning one part of a model: its terms' blocks, from the rows that it describes."""

from collections.abc import Sequence
from dataclasses import replace

from pymc_sae._runtime.arrays import Ints
from pymc_sae.data.checks.propriety import Information, check_rank
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.structure.blocks import Block, Term
from pymc_sae.structure.families import Family
from pymc_sae.structure.families.bernoulli import Bernoulli
from pymc_sae.structure.model import Part
from pymc_sae.structure.sums import Sum
from pymc_sae.structure.term_context import AddedColumns, TermContext


def _learn_blocks(terms: Sequence[Term], context: TermContext) -> list[Block]:
    blocks: list[Block] = []
    for term in terms:
        try:
            blocks += term.learn(context)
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
    return tuple(replace(block, name=name) for block, name in zip(blocks, names, strict=True))


def _information_above_zero(survey: Survey, rows: Ints) -> Information:
    """Return what the units with a response above 0 say about propriety."""
    units = survey.observations
    try:
        check_rank(survey.coefs, units.x[rows])
    except DataError as error:
        raise DataError(f"Among the responses above 0: {error}") from None
    return Information.of(units.x[rows], units.y[rows], units.area[rows])


def learn_part(
    family: Family, terms: Sequence[Term], added: AddedColumns, rows: Ints, proper: bool
) -> Part:
    """Build the part that describes the response in some rows."""
    survey = added.survey
    units = survey.observations
    if proper:
        information = None
    elif len(rows) < len(units.y):
        information = _information_above_zero(survey, rows)
    else:
        information = survey.information
    y = family.on_link_scale(units.y[rows])
    context = TermContext(added, rows, y, family.prior_unit, proper)
    blocks = _distinct(_learn_blocks(terms, context))
    mean = Sum(tuple(block for block in blocks if not block.to_spread))
    spread = Sum(tuple(block for block in blocks if block.to_spread))
    return Part(family, mean, spread, context.scale, information)


def learn_binary_part(
    terms: Sequence[Term], added: AddedColumns, rows: Ints, lower_level: float, prefix: str
) -> Part:
    """Build the logistic part for whether a response is above the lower level."""
    is_above = (added.survey.observations.raw[rows] > lower_level).astype(float)
    context = TermContext(added, rows, is_above, Bernoulli.prior_unit, proper=True)
    blocks = [block for block in _learn_blocks(terms, context) if not block.to_spread]
    return Part(Bernoulli(), Sum(_distinct(blocks, prefix)), scale=context.scale)
