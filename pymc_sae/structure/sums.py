"""A sum of blocks: its design on any rows, and its value in any draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, slices
from pymc_sae._runtime.kernels.matmul import TILE_DRAWS, BlockDesign, Stacked
from pymc_sae.constants.priors import LEAST_EXPOSURE
from pymc_sae.structure.blocks import Block, Dense, Groups, Indexed, Rows
from pymc_sae.structure.families.base import Lookup

_TRANSPOSED_DRAWS = 64  # at a time, since a whole transpose would miss the cache


def _check_codes(block: Block, codes: Ints) -> None:
    """Refuse codes out of range, since compiled loops index by them without checking."""
    if block.shared_dim == "cluster":  # one that was not sampled has no coefficient
        return
    if not 0 <= codes.min() <= codes.max() < block.size:
        raise ValueError(f"the codes of {block.name} do not match its labels")


def _side_by_side(matrices: list[Floats], n_rows: int) -> Floats:
    """Join any number of matrices by column. A lone one is not copied."""
    if len(matrices) == 1:
        return matrices[0]
    return np.concatenate([np.empty((n_rows, 0)), *matrices], axis=1)


@dataclass(frozen=True)
class Sum:
    """Blocks that add up to a mean, a log SD or a log odds."""

    blocks: tuple[Block, ...] = ()
    has_exposure: bool = False  # the log of each row's exposure is added

    @property
    def dense(self) -> list[Dense]:
        """The dense blocks that have coefficients."""
        return [block for block in self.blocks if isinstance(block, Dense) and block.size]

    @property
    def indexed(self) -> list[Indexed]:
        """The indexed blocks."""
        return [block for block in self.blocks if isinstance(block, Indexed)]

    def __iter__(self) -> Iterator[Block]:
        """Yield the blocks that have coefficients, dense ones first."""
        return iter([*self.dense, *self.indexed])

    def design(self, rows: Rows) -> BlockDesign:
        """Replay every block."""
        n_rows = len(rows.area)
        codes = np.empty((n_rows, len(self.indexed)), np.int64)
        multipliers = np.empty(codes.shape)
        offset = np.zeros(n_rows)
        if self.has_exposure:
            assert rows.exposure is not None
            offset += np.log(np.maximum(rows.exposure, LEAST_EXPOSURE))
        dense_columns = []
        next_indexed = 0
        for block in self.blocks:
            values = block.term.replay(block, rows)
            if isinstance(values, Groups):
                codes[:, next_indexed] = values.codes
                multipliers[:, next_indexed] = values.multiplier
                _check_codes(block, values.codes)
                next_indexed += 1
            elif block.size:
                dense_columns.append(values)
            else:
                offset += values
        x = _side_by_side(dense_columns, n_rows)
        if x.shape[1] != sum(block.size for block in self.dense):
            raise ValueError("the blocks do not match their labels")
        return BlockDesign(np.require(x, requirements=["C", "W"]), codes, multipliers, offset)

    def coefficients(self, draws: Lookup) -> Floats:
        """Give the dense blocks' coefficients side by side, as (draw, coefficient)."""
        if not self.dense:  # only a spread can be so, and its mean has the block "beta"
            return np.empty((len(draws("beta")), 0))
        return np.concatenate([draws(block.name) for block in self.dense], axis=1)

    def stacked(self, draws: Lookup) -> Stacked:
        """Arrange the coefficients for compiled loops."""
        coefficients = self.coefficients(draws)
        dense = np.ascontiguousarray(np.pad(coefficients, ((0, TILE_DRAWS), (0, 0))).T)
        starts = np.cumsum([0, *(block.size for block in self.indexed)])
        effects = np.empty((starts[-1], len(coefficients)))
        for block, start in zip(self.indexed, starts[:-1], strict=True):
            values = draws(block.name)
            for batch in slices(len(values), _TRANSPOSED_DRAWS):
                effects[start : start + block.size, batch] = values[batch].T
        return Stacked(dense, effects, starts[:-1])

    def evaluate(self, design: BlockDesign, draws: Lookup, without: Block | None = None) -> Floats:
        """Give the sum on sampled rows, as (draw, row)."""
        total = self.coefficients(draws) @ design.x.T + design.offset
        for k, block in enumerate(self.indexed):
            if block is not without:
                effects = draws(block.name)[:, design.codes[:, k]]
                total += effects * design.multipliers[:, k] if block.multiplied else effects
        return total
