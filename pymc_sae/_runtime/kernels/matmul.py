"""Products that round each row alike, however many rows come with it. BLAS does not."""

from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import helper, kernel

# A tile of sums that stays in the processor's registers.
TILE_ROWS = 6
TILE_DRAWS = 8


def row_products(rows: Floats, vector: Floats) -> Floats:
    """Return ``rows @ vector``."""
    total = np.zeros(len(rows))
    for column in np.flatnonzero(vector):
        total += rows[:, column] * vector[column]
    return total


class BlockDesign(NamedTuple):
    """Dense and indexed blocks on some rows."""

    x: Floats  # (row, coefficient of a dense block)
    codes: Ints  # (row, indexed block)
    multipliers: Floats  # (row, indexed block)
    offset: Floats

    def take(self, rows: Ints | slice) -> "BlockDesign":
        """Keep some rows."""
        return BlockDesign._make(values[rows] for values in self)


class Stacked(NamedTuple):
    """The coefficients of such blocks, with the draw as the last axis."""

    dense: Floats  # with TILE_DRAWS more draws, of zeros
    effects: Floats  # of all indexed blocks, end to end
    block_starts: Ints  # the row of effects at which each indexed block starts


@intrinsic
def _multiply_tile(_typing_context: Any, x: Any, beta: Any, out: Any) -> Any:
    """Write the first tile of ``x @ beta``. LLVM does not find this form of the loop itself."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        x_array, beta_array, out_array = [
            context.make_array(array_type)(context, builder, value)
            for array_type, value in zip(signature.args, arguments, strict=True)
        ]
        double = ir.DoubleType()
        lane = ir.IntType(32)
        vector = ir.VectorType(double, TILE_DRAWS)
        zeros = ir.Constant(vector, None)
        multiply_add = cgutils.get_or_insert_function(
            builder.module,
            ir.FunctionType(vector, [vector, vector, vector]),
            f"llvm.fmuladd.v{TILE_DRAWS}f64",
        )

        def row_pointer(array: Any, row: Any, item_type: Any) -> Any:
            offset = builder.mul(row, builder.extract_value(array.strides, 0))
            return cgutils.pointer_add(builder, array.data, offset, item_type.as_pointer())

        def in_every_lane(value: Any) -> Any:
            in_first_lane = builder.insert_element(zeros, value, lane(0))
            from_first_lane = ir.Constant(ir.VectorType(lane, TILE_DRAWS), None)
            return builder.shuffle_vector(in_first_lane, in_first_lane, from_first_lane)

        n_rows, n_columns = cgutils.unpack_tuple(builder, x_array.shape)
        tile_rows = [n_rows.type(row) for row in range(TILE_ROWS)]
        # Rows that x lacks repeat its first.
        source_rows = [
            builder.select(builder.icmp_signed("<", row, n_rows), row, tile_rows[0])
            for row in tile_rows
        ]
        x_rows = [row_pointer(x_array, row, double) for row in source_rows]
        sums = [cgutils.alloca_once_value(builder, zeros) for _ in x_rows]
        with cgutils.for_range(builder, n_columns) as loop:
            draws = builder.load(row_pointer(beta_array, loop.index, vector), align=8)
            for x_row, total in zip(x_rows, sums, strict=True):
                covariate = in_every_lane(builder.load(builder.gep(x_row, [loop.index])))
                updated = builder.call(multiply_add, [covariate, draws, builder.load(total)])
                builder.store(updated, total)
        for row, total in zip(tile_rows, sums, strict=True):
            builder.store(builder.load(total), row_pointer(out_array, row, vector), align=8)
        return context.get_dummy_value()

    return types.none(x, beta, out), generate


@helper(_nrt=False)
def evaluate_rows(
    design: BlockDesign, first: int, last: int, stacked: Stacked, start: int, stop: int, out: Floats
) -> None:
    """Write the linear predictor of rows ``first:last`` in draws ``start:stop``.

    ``out`` must have room for whole tiles.
    """
    for draw in range(0, stop - start, TILE_DRAWS):
        beta = stacked.dense[:, start + draw :]
        for row in range(first, last, TILE_ROWS):
            _multiply_tile(design.x[row:], beta, out[row - first :, draw:])
    for row in range(first, last):
        predictor = out[row - first, : stop - start]
        offset = design.offset[row]
        if offset:
            for draw in range(predictor.size):
                predictor[draw] += offset
        for block in range(stacked.block_starts.size):
            multiplier = design.multipliers[row, block]
            effect_row = stacked.block_starts[block] + design.codes[row, block]
            effects = stacked.effects[effect_row, start:]
            for draw in range(predictor.size):
                predictor[draw] += multiplier * effects[draw]


@kernel(_nrt=False)
def add_rows(sums: Floats, groups: Ints, shares: Floats, rows: Floats) -> None:
    """Add each row, times its share, to its group's sums. Chunking cannot change the rounding."""
    for position in range(groups.size):
        total = sums[groups[position]]
        share = shares[position]
        row = rows[position]
        for column in range(row.size):
            total[column] += share * row[column]
