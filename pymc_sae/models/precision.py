"""Building and compiling graphs in double precision, whatever PyTensor is set to."""

from collections.abc import Iterator
from contextlib import contextmanager

import pytensor


@contextmanager
def double_precision() -> Iterator[None]:
    """Set ``floatX``, which the kernels and nutpie need to be float64."""
    if pytensor.config.floatX == "float64":
        yield  # the flags are shared by all threads, so they are left alone where possible
    else:
        with pytensor.config.change_flags(floatX="float64"):
            yield
