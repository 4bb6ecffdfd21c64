"""Array types, and the walk through rows in blocks."""

from collections.abc import Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Ints = NDArray[np.integer[Any]]
Bools = NDArray[np.bool_]

# Work on draws x rows holds this many values at a time (32 MB).
SLICE_VALUES = 4_000_000


def slices(count: int, size: int) -> Iterator[slice]:
    """Cut ``range(count)`` into consecutive slices of at most ``size``."""
    size = max(size, 1)
    for start in range(0, count, size):
        yield slice(start, min(start + size, count))


def sum_by(group: Ints, values: Floats, n_groups: int) -> Floats:
    """Sum the rows of a vector or matrix within groups."""
    if values.ndim == 1:
        return np.asarray(np.bincount(group, values, n_groups), dtype=float)
    sums = np.zeros((n_groups, values.shape[1]))
    for column in range(values.shape[1]):
        sums[:, column] = np.bincount(group, values[:, column], n_groups)
    return sums


def members(group: Ints, n_groups: int) -> list[Ints]:
    """List the positions of each group's members, in their original order."""
    ends = np.cumsum(np.bincount(group, minlength=n_groups))
    return np.split(np.argsort(group, kind="stable"), ends[:-1])


def frozen(array: NDArray[Any]) -> NDArray[Any]:
    """Return a read-only, C-ordered copy."""
    copy = np.array(array, order="C")
    copy.flags.writeable = False
    return copy


def stream(seed: int, purpose: str, *position: int) -> np.random.SeedSequence:
    """Derive an independent random stream for one purpose from a user's seed."""
    return np.random.SeedSequence(seed, spawn_key=(*purpose.encode(), *position))


def child_seed(seed: int, purpose: str, *position: int) -> int:
    """Derive a seed for one purpose from a user's seed."""
    bits = stream(seed, purpose, *position).generate_state(1, np.uint64)[0]
    return int(bits >> np.uint64(1))  # 63 bits, which a signed integer holds
