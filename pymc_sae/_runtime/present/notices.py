"""Warnings that point at the user's own line of code."""

import inspect
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType

from pymc_sae.errors import DataWarning

_PACKAGE = str(Path(__file__).parents[2])
_silenced = ContextVar("silenced", default=False)


@contextmanager
def without_notices() -> Iterator[None]:
    """Silence `notify` in this thread alone, which warning filters cannot do."""
    token = _silenced.set(True)
    try:
        yield
    finally:
        _silenced.reset(token)


def notify(message: str, category: type[Warning] = DataWarning) -> None:
    """Warn, pointing at the user's line of code."""
    if _silenced.get():
        return
    frame: FrameType | None = inspect.currentframe()
    level = 1
    while frame is not None and frame.f_code.co_filename.startswith(_PACKAGE):
        frame = frame.f_back
        level += 1
    warnings.warn(message, category, stacklevel=level)
