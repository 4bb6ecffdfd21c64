"""Everything that the ordinary graph of one part reads.

The graph is built from a copy in which each array is a variable. What is left when the arrays are
taken out is the kind of model, and one compilation serves all data of that kind.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, is_dataclass, replace
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.kernels.matmul import BlockDesign
from pymc_sae.models.ordinary.standardising import FieldStandardising, Standardising, standardisings
from pymc_sae.models.pilot import Pilot, fit_pilot
from pymc_sae.structure.blocks import Block, Dense, Indexed
from pymc_sae.structure.families import Family
from pymc_sae.structure.families.of_estimates import EstimateFamily
from pymc_sae.structure.layout import Layout
from pymc_sae.structure.model import PartSample
from pymc_sae.structure.priors import BlockPrior
from pymc_sae.structure.sums import Sum
from pymc_sae.structure.terms.sampling_errors import ErrorPairs, SamplingErrors


@dataclass(frozen=True)
class BlockInputs:
    """One block: its design, its prior, and the coordinates in which it is sampled."""

    name: str
    prior: type[BlockPrior]
    prior_fields: dict[str, Floats]
    typical_variance: Floats
    standardising: Standardising
    x: Floats | None = None  # of a dense block
    codes: Ints | None = None  # of an indexed one
    multipliers: Floats | None = None
    # The formula's prior is on standardised coefficients: beta = first_beta + to_beta @ those.
    first_beta: Floats | None = None
    to_beta: Floats | None = None
    root: Floats | None = None  # of a tied block that is joint: from its prior's values to effects


@dataclass(frozen=True)
class SumInputs:
    """A linear predictor. Each block's coordinates depend on the blocks before it."""

    offset: Floats
    blocks: tuple[BlockInputs, ...]
    field: FieldStandardising | None = None
    indexed: tuple[int, ...] = ()  # with a field: where the indexed blocks are, in the sum's order


@dataclass(frozen=True)
class PartInputs:
    """One part. What it lacks is None."""

    family: Family
    origin: dict[str, Floats]  # of the family's parameters
    y: Floats
    mean: SumInputs
    spread: SumInputs | None
    likelihood_weight: Floats | None
    rounding_variance: Floats | None
    variance_bounds: Floats | None  # as in `Layout`
    error_pairs: ErrorPairs | None = None

    @property
    def blocks(self) -> tuple[BlockInputs, ...]:
        """Every block, in the graph's order."""
        return self.mean.blocks + (self.spread.blocks if self.spread else ())


def _design_of(block: Block, total: Sum, design: BlockDesign) -> dict[str, Any]:
    if isinstance(block, Dense):
        before = total.dense[: total.dense.index(block)]
        start = sum(other.size for other in before)
        return {"x": design.x[:, start : start + block.size]}
    assert isinstance(block, Indexed)
    column = total.indexed.index(block)
    multipliers = design.multipliers[:, column] if block.multiplied else None
    return {"codes": design.codes[:, column], "multipliers": multipliers}


def _prior_fields(block: Block, standardising: Standardising) -> dict[str, Floats]:
    """Give a prior's fields as arrays. One with a value for each effect is in the graph's order."""
    prior_fields = {
        name: np.asarray(value) for name, value in vars(block.prior.innovations).items()
    }
    if standardising.position is None:
        return prior_fields
    order = np.argsort(standardising.position)
    return {name: value[order] if value.ndim else value for name, value in prior_fields.items()}


def _sum_inputs(total: Sum, design: BlockDesign, layout: Layout, pilot: Pilot) -> SumInputs:
    blocks = []
    by_block, field = standardisings(total, layout, pilot)
    for block, standardising in by_block.items():
        inputs = BlockInputs(
            block.name,
            type(block.prior.innovations),
            _prior_fields(block, standardising),
            np.asarray(pilot.variance_of(block, layout)),
            standardising,
            root=layout.roots.get(block.name),
            **_design_of(block, total, design),
        )
        if block is layout.part.mean.dense[0]:
            to_beta = layout.to_beta * layout.formula_widths
            inputs = replace(inputs, first_beta=layout.first_beta, to_beta=to_beta)
        blocks.append(inputs)
    indexed = tuple(list(by_block).index(block) for block in total.indexed) if field else ()
    return SumInputs(design.offset, tuple(blocks), field, indexed)


def _error_pairs(sample: PartSample) -> ErrorPairs | None:
    if not isinstance(sample.part.family, EstimateFamily):
        return None
    return SamplingErrors.error_pairs(sample.part.spread.blocks[0], sample.mean.codes[:, 0])


def part_inputs(sample: PartSample, layout: Layout) -> PartInputs:
    """Gather a part's inputs, with the rows in the order of ``sample``.

    The designs and the blocks' priors come from the blocks themselves, and not from the ``layout``
    on which the compiled kernels and Gibbs work.
    """
    part = sample.part
    family = part.family
    pilot = fit_pilot(layout)
    origin = family.origin(pilot.values, float(sample.likelihood_weight.sum()))
    spread = None
    if part.spread.blocks:
        spread = _sum_inputs(part.spread, sample.spread, layout, pilot)
    is_weighted = (sample.likelihood_weight != 1).any()
    is_rounded = family.has_errors and sample.rounding_variance.any()
    is_bounded = family.variances and part.information is None
    constants = {name: np.asarray(value, float) for name, value in vars(family).items()}
    return PartInputs(
        replace(family, **constants),
        {name: np.asarray(value, float) for name, value in origin.items()},
        sample.y,
        _sum_inputs(part.mean, sample.mean, layout, pilot),
        spread,
        sample.likelihood_weight if is_weighted else None,
        sample.rounding_variance if is_rounded else None,
        np.array(layout.variance_bounds) if is_bounded else None,
        _error_pairs(sample),
    )


def with_arrays(inputs: Any, change: Callable[[Any], Any]) -> Any:
    """Copy inputs, with a function applied to each array in turn."""
    if isinstance(inputs, np.ndarray):
        return change(inputs)
    if isinstance(inputs, dict):
        return {name: with_arrays(value, change) for name, value in inputs.items()}
    if isinstance(inputs, tuple):
        return tuple(with_arrays(value, change) for value in inputs)
    if is_dataclass(inputs) and not isinstance(inputs, type):
        names = [field.name for field in fields(inputs)]
        return replace(
            inputs, **{name: with_arrays(getattr(inputs, name), change) for name in names}
        )
    return inputs


def arrays_in(inputs: PartInputs) -> list[Any]:
    """List the arrays as compiled code takes them, which is with at least one dimension."""
    arrays = []

    def keep(array: Any) -> None:
        arrays.append(np.ascontiguousarray(array, np.int64 if array.dtype.kind == "i" else float))

    with_arrays(inputs, keep)
    return arrays


def kind_of(inputs: PartInputs) -> str:
    """Describe all that the graph depends on. The blocks' names only label it."""
    outline = with_arrays(inputs, lambda array: f"{array.dtype.kind}{array.ndim}")

    def unnamed(total: SumInputs) -> SumInputs:
        return replace(total, blocks=tuple(replace(block, name="") for block in total.blocks))

    spread = None if outline.spread is None else unnamed(outline.spread)
    return repr(replace(outline, mean=unnamed(outline.mean), spread=spread))
