"""The automatic model's priors for a yes/no, a count or categories."""

from dataclasses import replace

from pymc_sae.constants.priors import AUTOMATIC_LINK_PRIOR_UNIT
from pymc_sae.structure.blocks import Block
from pymc_sae.structure.model import Part, Structure


def _narrowed_block(block: Block, factor: float) -> Block:
    if not block.learned:
        return block
    return replace(block, prior=replace(block.prior, scale=factor * block.prior.scale))


def _narrowed_part(part: Part) -> Part:
    factor = AUTOMATIC_LINK_PRIOR_UNIT / part.scale
    blocks = tuple(_narrowed_block(block, factor) for block in part.mean.blocks)
    return replace(part, mean=replace(part.mean, blocks=blocks))


def with_narrower_priors(structure: Structure) -> Structure:
    """Narrow the prior of every SD that is learned. The regression keeps its wide one."""
    return replace(
        structure,
        main=_narrowed_part(structure.main),
        further=tuple(_narrowed_part(part) for part in structure.further),
        hurdle=None if structure.hurdle is None else _narrowed_part(structure.hurdle),
    )
