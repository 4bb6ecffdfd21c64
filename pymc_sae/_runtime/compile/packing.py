"""A named tuple of arrays as one buffer, which compiled code reads back by name.

Compiled code then takes any data through a single pointer, and compiles faster than it would with
an argument for each array.
"""

from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, cast, get_type_hints

import numpy as np
from numba import types
from numba.extending import intrinsic
from numpy.typing import NDArray

from pymc_sae._runtime.arrays import Floats, Ints

Vector = Annotated[Floats, types.float64[::1]]
Matrix = Annotated[Floats, types.float64[:, ::1]]
Cube = Annotated[Floats, types.float64[:, :, ::1]]
ShortMatrix = Annotated[NDArray[np.float32], types.float32[:, ::1]]
ShortCube = Annotated[NDArray[np.float32], types.float32[:, :, ::1]]
Indices = Annotated[Ints, types.int64[::1]]
IndexMatrix = Annotated[Ints, types.int64[:, ::1]]

# The buffer is made of 8-byte words. Its header has an entry for each array: the word at which the
# array starts, and up to three lengths.
_ENTRY_WORDS = 4


def _array_types(tuple_type: Any) -> list[Any]:
    """Return the numba type of each field."""
    hints = get_type_hints(tuple_type, include_extras=True)
    return [hint.__metadata__[0] for hint in hints.values()]


def tuple_type_of(arrays: Sequence[NDArray[Any]]) -> Any:
    """Make the named tuple that `pack` needs, for vectors and matrices of floats or integers."""
    hints = {("f", 1): Vector, ("f", 2): Matrix, ("i", 1): Indices, ("i", 2): IndexMatrix}
    fields = [(f"array_{k}", hints[array.dtype.kind, array.ndim]) for k, array in enumerate(arrays)]
    return cast(Any, NamedTuple)("Arrays", fields)


def pack(arrays: Any) -> Ints:
    """Copy a named tuple, whose fields are annotated with the types above, into one buffer."""
    header = np.zeros((len(arrays), _ENTRY_WORDS), np.int64)
    bodies = []
    start = header.size
    for entry, values, array_type in zip(header, arrays, _array_types(type(arrays)), strict=True):
        body = np.ascontiguousarray(values, dtype=str(array_type.dtype))
        if body.ndim != array_type.ndim:
            raise ValueError(
                f"{type(arrays).__name__} needs {array_type}, not the shape {body.shape}"
            )
        entry[0] = start
        entry[1 : 1 + body.ndim] = body.shape
        # An even length lets 4-byte floats fill whole words.
        words = np.pad(body.ravel(), (0, body.size % 2)).view(np.int64)
        bodies.append(words)
        start += words.size
    return np.concatenate([header.ravel(), *bodies])


def _emit_view(context: Any, builder: Any, buffer_start: Any, field: int, array_type: Any) -> Any:
    """Emit the code that views one of the buffer's arrays, given the number of its field."""

    def header_word(offset: int) -> Any:
        position = context.get_constant(types.intp, _ENTRY_WORDS * field + offset)
        return builder.load(builder.gep(buffer_start, [position]))

    view = context.make_array(array_type)(context, builder)
    shape = [header_word(1 + axis) for axis in range(array_type.ndim)]
    item_size = context.get_constant(types.intp, array_type.dtype.bitwidth // 8)
    strides = [item_size]
    for length in reversed(shape[1:]):
        strides.insert(0, builder.mul(strides[0], length))
    array_start = builder.gep(buffer_start, [header_word(0)])
    data = builder.bitcast(array_start, view.data.type)
    context.populate_array(
        view, data=data, shape=shape, strides=strides, itemsize=item_size, meminfo=None
    )
    return view._getvalue()  # noqa: SLF001


def unpacker(tuple_type: Any) -> Any:
    """Make the compiled function from a buffer, or a pointer to one, to views of its arrays."""
    array_types = _array_types(tuple_type)
    return_type = types.BaseTuple.from_types(array_types, tuple_type)

    @intrinsic
    def unpack(_typing_context: Any, buffer: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            buffer_start = arguments[0]
            if isinstance(buffer, types.Array):
                buffer_start = context.make_array(buffer)(context, builder, arguments[0]).data
            views = [
                _emit_view(context, builder, buffer_start, field, array_type)
                for field, array_type in enumerate(array_types)
            ]
            return context.make_tuple(builder, signature.return_type, views)

        return return_type(buffer), generate

    return unpack
