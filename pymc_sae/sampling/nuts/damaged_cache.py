"""Getting past a fault in PyTensor's own disk cache, which it does not check."""

import pickle
from collections.abc import Callable
from contextlib import suppress
from typing import TypeVar

Compiled = TypeVar("Compiled")


def despite_damaged_cache(build: Callable[[], Compiled]) -> Compiled:
    """Compile, even if PyTensor's disk cache has a truncated file or cannot be written."""
    with suppress(EOFError, pickle.UnpicklingError, OSError):
        return build()
    import pytensor

    for path in (pytensor.config.base_compiledir / "numba").glob("*.nb[ic]"):
        with suppress(OSError):
            if not path.read_bytes().endswith(pickle.STOP):
                path.unlink()
    with pytensor.config.change_flags(numba__cache=False):
        return build()
