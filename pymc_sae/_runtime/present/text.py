"""Wording shared by messages and displays."""

import difflib
import math
import re
import sys
import textwrap
from collections.abc import Iterable
from typing import Any

import numpy as np

_MAX_QUOTED_CHARACTERS = 70
_LINE_WIDTH = 88
_CONTROL = re.compile(r"[\x00-\x08\x0b-\x1f\x7f-\x9f]")


def quoted(value: Any) -> str:
    """Show a label or value as a user would type it."""
    if isinstance(value, np.generic):
        value = value.item()
    text = repr(value) if isinstance(value, str) else str(value)
    if len(text) <= _MAX_QUOTED_CHARACTERS:
        return text
    return text[: _MAX_QUOTED_CHARACTERS - len("...")] + "..."


def listing(values: Iterable[Any], most: int = 5, *, quote: bool = True) -> str:
    """List the first few values, and count the rest."""
    items = list(values)
    shown = ", ".join(quoted(item) if quote else str(item) for item in items[:most])
    return shown if len(items) <= most else f"{shown} and {len(items) - most:,} more"


def counted(count: int, noun: str) -> str:
    """Write ``1 row`` or ``2 rows``."""
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def _decimal_exponent(number: float) -> int:
    return math.floor(math.log10(abs(number)))


def figure(value: float, beside: float = 0.0) -> str:
    """Write a number for a sentence, to about three digits.

    It gets as many more as show a difference as small as ``beside``, such as its standard error.
    """
    if 0 < abs(beside) < abs(value) < math.inf:
        exponent = _decimal_exponent(value)
        decimals = 1 - _decimal_exponent(beside)  # these show two digits of it
        usual_decimals = max(2 - exponent, 0)
        if decimals > usual_decimals:
            if exponent > -5:  # where the g format turns to scientific notation
                return f"{value:,.{decimals}f}"
            return f"{value:.{exponent + decimals}e}"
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
        textwrap.fill(item, _LINE_WIDTH, initial_indent="- ", subsequent_indent="  ")
        for item in items
    )
    return printable("\n".join([textwrap.fill(heading, _LINE_WIDTH), *wrapped]))
