"""A sum of blocks: its design on any rows, and its value in any draws."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats, blocks
from pymc_sae._runtime.kernels.matmul import TILE_DRAWS, Design, Stacked
from pymc_sae.structure.blocks import Block, Dense, Groups, Indexed, Rows
from pymc_sae.structure.families.base import Lookup


@dataclass(frozen=True)
class Sum:
    """Blocks that add up to a mean, a log SD or a log odds."""

    blocks: tuple[Block, ...] = ()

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

    def design(self, rows: Rows) -> Design:
        """Replay every block."""
        n, shape = len(rows.area), (len(rows.area), len(self.indexed))
        codes, multipliers = np.empty(shape, np.int64), np.empty(shape)
        columns, offset, k = [], np.zeros(n), 0
        for block in self.blocks:
            values = block.term.replay(block, rows)
            if isinstance(values, Groups):
                codes[:, k], multipliers[:, k] = values
                # Compiled loops index by these without checking.
                if (
                    block.shared_dim != "cluster"
                    and not 0 <= values.codes.min() <= values.codes.max() < block.size
                ):
                    raise ValueError(f"the codes of {block.name} do not match its labels")
                k += 1
            elif block.size:
                columns.append(values)
            else:
                offset += values
        x = (
            columns[0]
            if len(columns) == 1
            else np.concatenate([np.empty((n, 0)), *columns], axis=1)
        )
        if x.shape[1] != sum(block.size for block in self.dense):
            raise ValueError("the blocks do not match their labels")
        return Design(np.require(x, requirements=["C", "W"]), codes, multipliers, offset)

    def coefficients(self, draws: Lookup) -> Floats:
        """Give the dense blocks' coefficients side by side, as (draw, coefficient)."""
        none = np.empty((len(draws("beta")), 0))
        return np.concatenate([none, *(draws(block.name) for block in self.dense)], axis=1)

    def stacked(self, draws: Lookup) -> Stacked:
        """Arrange the coefficients for compiled loops."""
        coefficients = self.coefficients(draws)
        dense = np.ascontiguousarray(np.pad(coefficients, ((0, TILE_DRAWS), (0, 0))).T)
        firsts = np.cumsum([0, *(block.size for block in self.indexed)])
        effects = np.empty((firsts[-1], len(coefficients)))
        for block, first in zip(self.indexed, firsts, strict=False):
            values = draws(block.name)
            for some in blocks(len(values), 64):  # a whole transpose would miss the cache
                effects[first : first + block.size, some] = values[some].T
        return Stacked(dense, effects, firsts[:-1])

    def evaluate(self, design: Design, draws: Lookup, without: Block | None = None) -> Floats:
        """Give the sum on sampled rows, as (draw, row)."""
        total = self.coefficients(draws) @ design.x.T + design.offset
        for k, block in enumerate(self.indexed):
            if block is not without:
                effects = draws(block.name)[:, design.codes[:, k]]
                total += effects * design.multipliers[:, k] if block.multiplied else effects
        return total
