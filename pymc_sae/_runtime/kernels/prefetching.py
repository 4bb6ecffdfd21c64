"""Asking for memory before it is needed, in loops that stream more than the caches hold."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

_LINE_BYTES = 64


@intrinsic
def prefetch(_typing_context: Any, array: Any, offset: Any, length: Any) -> Any:
    """Start loading some bytes, counted from an array's start. They may lie past its end."""

    def generate(context: Any, builder: Any, _signature: Any, arguments: Any) -> Any:
        pointer, word = ir.IntType(8).as_pointer(), ir.IntType(32)
        kind = ir.FunctionType(ir.VoidType(), [pointer, word, word, word])
        hint = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        data, first, count = arguments
        start = context.make_array(array)(context, builder, data).data
        ends = first, builder.add(first, count), first.type(_LINE_BYTES)
        with cgutils.for_range_slice(builder, *ends) as (byte, _):
            address = cgutils.pointer_add(builder, start, byte, pointer)
            builder.call(hint, [address, word(0), word(2), word(1)])  # data to read, into L2
        return context.get_dummy_value()

    return types.none(array, types.int64, types.int64), generate
