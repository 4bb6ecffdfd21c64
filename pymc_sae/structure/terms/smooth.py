"""A penalised spline of one column."""

from dataclasses import dataclass

import numpy as np
from scipy import interpolate

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import kernel
from pymc_sae._runtime.present.text import quoted
from pymc_sae.constants.automatic import (
    FEWEST_VALUES_FOR_SMOOTH,
    SMOOTH_GRID_POINTS,
    SMOOTH_SPLINES,
)
from pymc_sae.constants.priors import SMOOTH_PRIOR_SCALE
from pymc_sae.errors import DataError
from pymc_sae.structure.blocks import (
    Block,
    Curve,
    Dense,
    ReportWords,
    Rows,
    Term,
    block_name,
    column_name,
    unit_variance,
)
from pymc_sae.structure.priors import Independent
from pymc_sae.structure.term_context import TermContext

_CUBIC = 3  # the splines' degree


def _random_walk_basis(places: Floats) -> Floats:
    """Return cubic B-splines on [0, 1], combined so that neighbours differ by independent steps."""
    n_knots = SMOOTH_SPLINES + _CUBIC + 1
    knots = np.linspace(-_CUBIC, SMOOTH_SPLINES, n_knots) / (SMOOTH_SPLINES - _CUBIC)
    splines = interpolate.BSpline(knots, np.eye(SMOOTH_SPLINES), _CUBIC)(places)
    # A step raises every later spline. The first is left out, since all together are a constant.
    last_to_second = splines[:, :0:-1]
    return np.cumsum(last_to_second, axis=1)


@kernel(_nrt=False)
def _interpolate_into(grid: Floats, table: Floats, values: Floats, out: Floats) -> None:
    for row in range(values.size):
        value = min(max(values[row], grid[0]), grid[-1])
        cell = 0
        span = grid.size - 1
        while span > 1:
            half = span // 2
            # A bisection by multiplying, which leaves the processor no branch to mispredict.
            cell += half * (grid[cell + half] <= value)
            span -= half
        share = (value - grid[cell]) / (grid[cell + 1] - grid[cell])
        low = table[cell]
        high = table[cell + 1]
        for column in range(low.size):
            out[row, column] = low[column] + share * (high[column] - low[column])


def _interpolated(grid: Floats, table: Floats, values: Floats) -> Floats:
    """Interpolate the table's rows, and hold them level beyond the grid."""
    if not 1 < len(grid) == len(table):  # the compiled loop would not notice
        raise ValueError("a curve's table does not match its grid")
    out = np.empty((len(values), table.shape[1]))
    grid = np.require(grid, float, ["C", "W"])
    table = np.require(table, float, ["C", "W"])
    values = np.require(values, float, ["C", "W"])
    _interpolate_into(grid, table, values, out)
    return out


def _grid(ordered: Floats) -> Floats:
    """Return the points at which to tabulate a curve: quantiles, and evenly spaced values."""
    quantiles = np.quantile(ordered, np.linspace(0, 1, SMOOTH_GRID_POINTS), method="nearest")
    evenly_spaced = np.linspace(ordered[0], ordered[-1], SMOOTH_GRID_POINTS)
    return np.unique(np.concatenate([quantiles, evenly_spaced[1:-1]]))


def _tabulate_basis(values: Floats, formula_has_slope: bool) -> tuple[Floats, Floats]:
    """Return a grid, and the spline basis on it less what the formula can already fit."""
    ordered = np.sort(values)
    grid = _grid(ordered)
    # Knots lie halfway between evenly spaced and at the quantiles, which serves long tails.
    levels, n_below, counts = np.unique(ordered, return_index=True, return_counts=True)
    share_of_sample = np.interp(grid, levels, (n_below + counts / 2) / len(values))
    share_of_range = (grid - ordered[0]) / (ordered[-1] - ordered[0])
    basis = _random_walk_basis((share_of_sample + share_of_range) / 2)

    line = np.column_stack([np.ones(len(grid)), share_of_range])
    if not formula_has_slope:
        line = line[:, :1]
    line_in_sample = _interpolated(grid, line, values)
    basis_in_sample = _interpolated(grid, basis, values)
    projection = np.linalg.lstsq(line_in_sample, basis_in_sample)[0]
    basis = basis - line @ projection
    _, divisor = unit_variance(_interpolated(grid, basis, values))
    return grid, basis / divisor


@dataclass(frozen=True, repr=False)
class Smooth(Term):
    """A smooth curve in one column, shrunk toward the formula's straight line.

    Beyond the sample's range the curve adds no further bend. It needs a census, or else a table of
    direct estimates.

    Parameters
    ----------
    column : str
        A column of numbers. If the formula has it as ``log(x)``, the curve is in that log. If the
        formula lacks it, the curve is shrunk toward no effect.
    """

    column: str
    needs_census = "the mean of a curve does not follow from the mean of its column"

    serves_areas = True
    _report_words = ReportWords(
        summary="A smooth curve in one column, shrunk toward the formula's straight line",
        variance_of="a smooth curve in one column",
    )

    def __post_init__(self) -> None:
        column_name(self, self.column)

    def learn(self, setting: TermContext) -> list[Block]:
        """Build one block, tabulated on a grid."""
        position = setting.number(self.column)
        values = setting.rows.column(position)
        if len(np.unique(values)) < FEWEST_VALUES_FOR_SMOOTH:
            raise DataError(
                f"{quoted(self.column)} has under {FEWEST_VALUES_FOR_SMOOTH} values in the sample, "
                "so no curve."
            )
        is_design_column = position < len(setting.survey.coefs)
        grid, table = _tabulate_basis(values, formula_has_slope=is_design_column)
        block = Dense(
            name=block_name("smooth", self.column),
            term=self,
            labels=tuple(map(str, range(table.shape[1]))),
            prior=Independent(SMOOTH_PRIOR_SCALE * setting.scale),
            constants={"position": np.array(position), "grid": grid, "table": table},
        )
        return [block]

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Look the rows up in the table."""
        constants = block.constants
        values = rows.column(constants["position"])
        return _interpolated(constants["grid"], constants["table"], values)

    def curve(self, block: Block) -> Curve:
        """Give the table."""
        constants = block.constants
        return Curve(self.column, constants["grid"], constants["table"], int(constants["position"]))

    def subject(self, block: Block) -> str:
        """Name the column."""
        return f"a smooth curve in {self.column!r}"
