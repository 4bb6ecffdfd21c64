"""Learning one part of a model: its terms' blocks, from the rows that it describes."""

from collections.abc import Collection, Sequence
from dataclasses import replace

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae.data.checks.propriety import Information, check_rank
from pymc_sae.data.survey import Survey
from pymc_sae.errors import DataError
from pymc_sae.structure.blocks import Block, Term, block_name
from pymc_sae.structure.families import Family
from pymc_sae.structure.model import Part
from pymc_sae.structure.sums import Sum
from pymc_sae.structure.term_context import AddedColumns, TermContext


def learn_blocks(terms: Sequence[Term], context: TermContext) -> list[Block]:
    """Build each term's blocks, and name the term in any refusal."""
    blocks: list[Block] = []
    for term in terms:
        try:
            blocks += term.learn(context)
        except DataError as error:
            raise DataError(f"Cannot use {term!r}. {error}") from None
    return blocks


def named_apart(
    blocks: list[Block], prefix: str = "", suffix: str = "", taken: Collection[str] = ()
) -> tuple[Block, ...]:
    """Name the blocks apart: columns "a b" and "a-b" would give one name."""
    names: list[str] = []
    for block in blocks:
        name = prefix + block.name + suffix
        while name in names or name in taken:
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
    blocks = named_apart(learn_blocks(terms, context))
    mean = Sum(tuple(block for block in blocks if not block.to_spread))
    spread = Sum(tuple(block for block in blocks if block.to_spread))
    return Part(family, mean, spread, context.scale, information)


def _mean_blocks(
    family: Family, terms: Sequence[Term], added: AddedColumns, rows: Ints, y: Floats
) -> list[Block]:
    """Learn the blocks of a family without errors, whose priors are all proper.

    ``y`` need only rise and fall with the linear predictor.
    """
    context = TermContext(added, rows, y, family.prior_unit, proper=True)
    return [block for block in learn_blocks(terms, context) if not block.to_spread]


def _part_without_errors(family: Family, blocks: tuple[Block, ...], survey: Survey) -> Part:
    assert family.prior_unit is not None
    return Part(family, Sum(blocks, survey.exposure is not None), scale=family.prior_unit)


def learn_binary_part(
    family: Family, terms: Sequence[Term], added: AddedColumns, lower_level: float, prefix: str = ""
) -> Part:
    """Build the logistic part for whether a response is above the lower level."""
    rows = added.survey.canonical_rows
    is_above = (added.survey.observations.raw[rows] > lower_level).astype(float)
    blocks = _mean_blocks(family, terms, added, rows, is_above)
    return _part_without_errors(family, named_apart(blocks, prefix), added.survey)


def learn_count_part(
    family: Family, terms: Sequence[Term], added: AddedColumns, rows: Ints, least_count: float
) -> Part:
    """Build the part for how far some rows' counts are above the least one."""
    units = added.survey.observations
    counts = units.raw[rows] - least_count
    exposure = np.ones(len(rows)) if units.exposure is None else units.exposure[rows]
    at_overall_rate = exposure * counts.sum() / exposure.sum()
    log_ratios = family.on_link_scale(counts) - family.on_link_scale(at_overall_rate)
    blocks = _mean_blocks(family, terms, added, rows, log_ratios)
    return _part_without_errors(family, named_apart(blocks), added.survey)


def learn_category_parts(
    family: Family, terms: Sequence[Term], added: AddedColumns, categories: Sequence[float]
) -> list[Part]:
    """Build a part for each category after the reference. Its blocks' names end in its label."""
    rows = added.survey.canonical_rows
    raw = added.survey.observations.raw[rows]
    is_reference = raw == categories[0]
    parts: list[Part] = []
    for code in categories[1:]:
        is_category = raw == code
        # The log odds against the reference, linearised about the overall shares.
        contrast = is_category / is_category.mean() - is_reference / is_reference.mean()
        blocks = _mean_blocks(family, terms, added, rows, contrast)
        label = block_name(added.survey.labels[code]) or f"category_{len(parts) + 1}"
        taken = [block.name for part in parts for block in part]
        named = named_apart(blocks, suffix=f"_{label}", taken=taken)
        parts.append(_part_without_errors(family, named, added.survey))
    return parts
