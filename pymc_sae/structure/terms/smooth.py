"""A penalised spline of one column."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import kernel
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.structure.blocks import (
    Block,
    Curve,
    Dense,
    Rows,
    Term,
    block_name,
    column_name,
    unit_variance,
)
from pymc_sae.structure.term_context import Setting

_SPLINES = 8
_POINTS = 48  # quantiles, and as many evenly spaced values, at which the basis is tabulated


def _random_walk_basis(places: Floats) -> Floats:
    """Give cubic B-splines on [0, 1], combined so that neighbours differ by independent steps."""
    knots = np.linspace(-3, _SPLINES, _SPLINES + 4) / (_SPLINES - 3)
    splines = interpolate.BSpline(knots, np.eye(_SPLINES), 3)(places)
    return np.cumsum(splines[:, :0:-1], axis=1)


@kernel(_nrt=False)
def _interpolate(grid: Floats, table: Floats, values: Floats, out: Floats) -> None:
    for j in range(values.size):
        value, cell, span = min(max(values[j], grid[0]), grid[-1]), 0, grid.size - 1
        while span > 1:  # a bisection with no branch to mispredict
            cell += span // 2 * (grid[cell + span // 2] <= value)
            span -= span // 2
        share = (value - grid[cell]) / (grid[cell + 1] - grid[cell])
        low, high = table[cell], table[cell + 1]
        for k in range(low.size):
            out[j, k] = low[k] + share * (high[k] - low[k])


def _between(grid: Floats, table: Floats, values: Floats) -> Floats:
    """Interpolate the table's rows, and hold them level beyond the grid."""
    if not 1 < len(grid) == len(table):  # the compiled loop would not notice
        raise ValueError("a curve's table does not match its grid")
    out = np.empty((len(values), table.shape[1]))
    grid, table, values = (np.require(own, float, ["C", "W"]) for own in (grid, table, values))
    _interpolate(grid, table, values, out)
    return out


@dataclass(frozen=True, repr=False)
class Smooth(Term):
    """A smooth curve in one column, shrunk toward the formula's straight line.

    Beyond the sample's range the curve adds no further bend. It needs a census.

    Parameters
    ----------
    column : str
        A column of numbers. If the formula has it as ``log(x)``, the curve is in that log. If the
        formula lacks it, the curve is shrunk toward no effect.
    """

    column: str
    needs_census = "the mean of a curve does not follow from the mean of its column"

    def __post_init__(self) -> None:
        column_name(self, self.column)

    def learn(self, setting: Setting) -> list[Block]:
        """Build one block, tabulated on a grid."""
        position = setting.number(self.column)
        values = setting.rows.column(position)
        if len(np.unique(values)) < 3:
            raise DataError(f"{quoted(self.column)} has under 3 values in the sample, so no curve.")
        ordered, shares = np.sort(values), np.linspace(0, 1, _POINTS)
        ends = ordered[0], ordered[-1]
        quantiles = np.quantile(ordered, shares, method="nearest")
        grid = np.unique(np.r_[quantiles, np.linspace(*ends, _POINTS)[1:-1]])
        # Knots lie halfway between evenly spaced and at the quantiles, which serves long tails.
        levels, first, counts = np.unique(ordered, return_index=True, return_counts=True)
        rank = np.interp(grid, levels, (first + counts / 2) / len(values))
        along = (grid - ends[0]) / (ends[1] - ends[0])
        table = _random_walk_basis((rank + along) / 2)

        line = np.column_stack([np.ones(len(grid)), along])
        line = line if position < len(setting.survey.coefs) else line[:, :1]
        sampled = [_between(grid, own, values) for own in (line, table)]
        table = table - line @ np.linalg.lstsq(sampled[0], sampled[1])[0]
        block = Dense(
            name=block_name("smooth", self.column),
            term=self,
            labels=tuple(map(str, range(table.shape[1]))),
            scale=0.2 * setting.scale,
            constants={
                "position": np.array(position),
                "grid": grid,
                "table": table / unit_variance(_between(grid, table, values))[1],
            },
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Look the rows up in the table."""
        own = block.constants
        return _between(own["grid"], own["table"], rows.column(own["position"]))

    def curve(self, block: Block) -> Curve:
        """Give the table."""
        own = block.constants
        return Curve(self.column, own["grid"], own["table"], int(own["position"]))
