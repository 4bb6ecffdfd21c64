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
TILE_ROWS, TILE_DRAWS = 6, 8


def times(rows: Floats, vector: Floats) -> Floats:
    """Give ``rows @ vector``."""
    total = np.zeros(len(rows))
    for column in np.flatnonzero(vector):
        total += rows[:, column] * vector[column]
    return total


class Design(NamedTuple):
    """Dense and indexed blocks on some rows."""

    x: Floats  # (row, coefficient of a dense block)
    codes: Ints  # (row, indexed block)
    multipliers: Floats  # (row, indexed block)
    offset: Floats

    def take(self, rows: Ints | slice) -> "Design":
        """Keep some rows."""
        return Design._make(values[rows] for values in self)


class Stacked(NamedTuple):
    """The coefficients of such blocks, with the draw as the last axis."""

    dense: Floats  # with TILE_DRAWS more draws, of zeros
    effects: Floats  # of all indexed blocks, end to end
    firsts: Ints  # where each block's start


@intrinsic
def _multiply_tile(_typing_context: Any, x: Any, beta: Any, out: Any) -> Any:
    """Write the first tile of ``x @ beta``. LLVM does not find this form of the loop itself."""

    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = [
            context.make_array(kind)(context, builder, value)
            for kind, value in zip(signature.args, arguments, strict=True)
        ]
        double, lane = ir.DoubleType(), ir.IntType(32)
        vector = ir.VectorType(double, TILE_DRAWS)
        multiply_add = cgutils.get_or_insert_function(
            builder.module, ir.FunctionType(vector, [vector] * 3), f"llvm.fmuladd.v{TILE_DRAWS}f64"
        )

        def row_of(array: Any, row: Any, kind: Any) -> Any:
            offset = builder.mul(row, builder.extract_value(array.strides, 0))
            return cgutils.pointer_add(builder, array.data, offset, kind.as_pointer())

        count, width = cgutils.unpack_tuple(builder, arrays[0].shape)
        numbers = [count.type(row) for row in range(TILE_ROWS)]
        # Rows that x lacks repeat its first.
        kept = [builder.select(builder.icmp_signed("<", k, count), k, numbers[0]) for k in numbers]
        rows = [row_of(arrays[0], k, double) for k in kept]
        sums = [cgutils.alloca_once_value(builder, ir.Constant(vector, None)) for _ in rows]
        everywhere = ir.Constant(ir.VectorType(lane, TILE_DRAWS), None)
        with cgutils.for_range(builder, width) as loop:
            draws = builder.load(row_of(arrays[1], loop.index, vector), align=8)
            for row, total in zip(rows, sums, strict=True):
                value = builder.load(builder.gep(row, [loop.index]))
                first = builder.insert_element(ir.Constant(vector, None), value, lane(0))
                spread = builder.shuffle_vector(first, first, everywhere)
                builder.store(
                    builder.call(multiply_add, [spread, draws, builder.load(total)]), total
                )
        for k, total in zip(numbers, sums, strict=True):
            builder.store(builder.load(total), row_of(arrays[2], k, vector), align=8)
        return context.get_dummy_value()

    return types.none(x, beta, out), generate


@helper(_nrt=False)
def evaluate_rows(
    design: Design, first: int, last: int, stacked: Stacked, start: int, stop: int, out: Floats
) -> None:
    """Write some rows' sums in some draws. ``out`` must have room for whole tiles."""
    for s in range(0, stop - start, TILE_DRAWS):
        beta = stacked.dense[:, start + s :]
        for row in range(first, last, TILE_ROWS):
            _multiply_tile(design.x[row:], beta, out[row - first :, s:])
    for row in range(first, last):
        own, offset = out[row - first, : stop - start], design.offset[row]
        for s in range(own.size if offset else 0):
            own[s] += offset
        for k in range(stacked.firsts.size):
            factor = design.multipliers[row, k]
            effects = stacked.effects[stacked.firsts[k] + design.codes[row, k], start:]
            for s in range(own.size):
                own[s] += factor * effects[s]


@kernel(_nrt=False)
def add_rows(sums: Floats, groups: Ints, shares: Floats, rows: Floats) -> None:
    """Add each row, times its share, to its group's sums. Chunking cannot change the rounding."""
    for j in range(groups.size):
        total, share, row = sums[groups[j]], shares[j], rows[j]
        for k in range(row.size):
            total[k] += share * row[k]
