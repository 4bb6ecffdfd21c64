"""Wording shared by messages and displays."""

import difflib
import inspect
import math
import re
import sys
import textwrap
import warnings
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from pathlib import Path
from types import FrameType
from typing import Any

import numpy as np

from pymc_sae.errors import DataError, DataWarning

_PACKAGE = str(Path(__file__).parents[2])
_silenced = ContextVar("silenced", default=False)
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def quoted(value: Any) -> str:
    """Show a label or value as a user would type it."""
    if isinstance(value, np.generic):
        value = value.item()
    text = repr(value) if isinstance(value, str) else str(value)
    return text if len(text) <= 70 else text[:67] + "..."


def listing(values: Iterable[Any], most: int = 5, *, quote: bool = True) -> str:
    """List the first few values, and count the rest."""
    items = list(values)
    shown = ", ".join(quoted(item) if quote else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Write ``1 row`` or ``2 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def figure(value: float, beside: float = 0.0) -> str:
    """Write a number for a sentence, to about three digits.

    It gets as many more as show a difference as small as ``beside``, such as its standard error.
    """
    if 0 < abs(beside) < abs(value) < math.inf:
        leading, last = (math.floor(math.log10(abs(number))) for number in (value, beside))
        decimals = 1 - last
        if decimals > max(2 - leading, 0):
            return f"{value:,.{decimals}f}" if leading > -5 else f"{value:.{leading + decimals}e}"
    return f"{value:,.0f}" if 100 <= abs(value) < 1e12 else f"{value:.3g}"


def suggestion(name: str, known: Iterable[str]) -> str:
    """Offer the nearest known name, if one is near."""
    nearest = difflib.get_close_matches(name, list(known), n=1)
    return f" Did you mean {quoted(nearest[0])}?" if nearest else ""


def without_controls(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return _CONTROL.sub(lambda match: f"\\x{ord(match[0]):02x}", text)


def printable(text: str) -> str:
    """Spell out control characters, and letters that standard output's encoding lacks."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return without_controls(text).encode(encoding, "backslashreplace").decode(encoding)


def bullets(heading: str, items: Iterable[str]) -> str:
    """Lay out a heading and a list for a terminal."""
    wrapped = (
        textwrap.fill(item, 88, initial_indent="- ", subsequent_indent="  ") for item in items
    )
    return printable("\n".join([textwrap.fill(heading, 88), *wrapped]))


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
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)


def choose(argument: str, value: Any, options: Collection[str]) -> str:
    """Check that an argument is one of a few words, in any letter case."""
    if isinstance(value, str) and value.lower() in options:
        return value.lower()
    raise DataError(
        f"{argument} must be one of {listing(options, 10)}, not {quoted(value)}."
        + suggestion(str(value), options)
    )


def whole_number(argument: str, value: Any, least: int) -> int:
    """Check that an argument is an integer of at least ``least``."""
    if isinstance(value, bool) or not isinstance(value, int | np.integer) or value < least:
        raise DataError(
            f"{argument} must be a whole number of at least {least}, not {quoted(value)}."
        )
    return int(value)


def truth_value(argument: str, value: Any) -> bool:
    """Check that an argument is True or False."""
    if not isinstance(value, bool | np.bool_):
        raise DataError(f"{argument} must be True or False, not {quoted(value)}.")
    return bool(value)


def probability(argument: str, value: Any) -> float:
    """Check that an argument lies strictly between 0 and 1."""
    if not isinstance(value, float | np.floating) or not 0 < value < 1:
        raise DataError(f"{argument} must lie between 0 and 1, such as 0.9, not {quoted(value)}.")
    return float(value)


def resolve_seed(seed: Any) -> int:
    """Turn ``random_seed`` into an integer that can be recorded."""
    if seed is None:
        seed = np.random.default_rng()
    if isinstance(seed, np.random.Generator):
        return int(seed.integers(2**31))
    return whole_number("random_seed", seed, 0)
