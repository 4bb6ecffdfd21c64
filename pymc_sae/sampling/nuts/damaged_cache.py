"""Getting past a fault in PyTensor's own disk cache, which it does not check."""

import io
import pickle
import pickletools
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import TypeVar

Compiled = TypeVar("Compiled")


def _is_whole(path: Path) -> bool:
    """Read a file's pickles without running them. An index has two, and compiled code one."""
    content = io.BytesIO(path.read_bytes())
    n_pickles = 2 if path.suffix == ".nbi" else 1
    try:
        for _ in range(n_pickles):
            list(pickletools.genops(content))
    except ValueError:
        return False
    return True


def despite_damaged_cache(build: Callable[[], Compiled]) -> Compiled:
    """Compile, even if PyTensor's disk cache has a truncated file or cannot be written."""
    with suppress(EOFError, pickle.UnpicklingError, OSError):
        return build()
    import pytensor

    for path in (pytensor.config.base_compiledir / "numba").glob("*.nb[ic]"):
        with suppress(OSError):
            if not _is_whole(path):
                path.unlink()
    with pytensor.config.change_flags(numba__cache=False):
        return build()
