"""Asking for memory before it is needed, in loops that stream more than the caches hold."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LINE_BYTES = 64
# The options of llvm.prefetch.
_FOR_READING = 0
_INTO_L2 = 2
_DATA_CACHE = 1


@intrinsic
def prefetch(_typing_context: Any, array: Any, offset: Any, length: Any) -> Any:
    """Start loading some bytes, counted from an array's start. They may lie past its end."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer = ir.IntType(8).as_pointer()
        word = ir.IntType(32)
        hint_type = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, hint_type, "llvm.prefetch.p0")
        data, first, count = arguments
        start = context.make_array(array)(context, builder, data).data
        stop = builder.add(first, count)
        with cgutils.for_range_slice(builder, first, stop, first.type(_LINE_BYTES)) as (byte, _):
            address = cgutils.pointer_add(builder, start, byte, pointer)
            builder.call(hint, [address, word(_FOR_READING), word(_INTO_L2), word(_DATA_CACHE)])
        return context.get_dummy_value()

    return types.none(array, types.int64, types.int64), generate
