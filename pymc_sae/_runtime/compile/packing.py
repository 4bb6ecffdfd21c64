"""A named tuple of arrays as one buffer, which compiled code reads back by name.

Compiled code then takes any data through a single pointer, and compiles faster than it would with
an argument for each array.
"""

from typing import Annotated, Any, get_type_hints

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

_ENTRY = 4  # of the header, for each array: where it starts, and up to three lengths


def _array_types(kind: Any) -> list[Any]:
    return [hint.__metadata__[0] for hint in get_type_hints(kind, include_extras=True).values()]


def pack(arrays: Any) -> Ints:
    """Copy a named tuple, whose fields are annotated with the types above, into one buffer."""
    header, bodies = np.zeros((len(arrays), _ENTRY), np.int64), []
    start = header.size
    for entry, values, own in zip(header, arrays, _array_types(type(arrays)), strict=True):
        body = np.ascontiguousarray(values, dtype=str(own.dtype))
        if body.ndim != own.ndim:
            raise ValueError(f"{type(arrays).__name__} needs {own}, not the shape {body.shape}")
        entry[: 1 + body.ndim] = start, *body.shape
        bodies.append(np.pad(body.ravel(), (0, body.size % 2)).view(np.int64))
        start += bodies[-1].size
    return np.concatenate([header.ravel(), *bodies])


def unpacker(kind: Any) -> Any:
    """Make the compiled function from a buffer, or a pointer to one, to views of its arrays."""
    members = _array_types(kind)
    result = types.BaseTuple.from_types(members, kind)

    @intrinsic
    def unpack(_typing_context: Any, buffer: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
            start, views = arguments[0], []
            if isinstance(buffer, types.Array):
                start = context.make_array(buffer)(context, builder, start).data

            def word(position: int) -> Any:
                return builder.load(
                    builder.gep(start, [context.get_constant(types.intp, position)])
                )

            for k, member in enumerate(members):
                view = context.make_array(member)(context, builder)
                shape = [word(_ENTRY * k + 1 + axis) for axis in range(member.ndim)]
                strides = [context.get_constant(types.intp, member.dtype.bitwidth // 8)]
                for length in shape[:0:-1]:
                    strides.insert(0, builder.mul(strides[0], length))
                data = builder.bitcast(builder.gep(start, [word(_ENTRY * k)]), view.data.type)
                layout = {"shape": shape, "strides": strides, "itemsize": strides[-1]}
                context.populate_array(view, data=data, meminfo=None, **layout)
                views.append(view._getvalue())  # noqa: SLF001
            return context.make_tuple(builder, signature.return_type, views)

        return result(buffer), generate

    return unpack
