"""Values and calls, written as the Python that would make them again."""

import math
import re
from collections.abc import Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

_LINE_WIDTH = 88


class Code(str):
    """Text that is Python already, and so needs no quotes."""


def python_text(value: Any) -> str:
    """Write a plain value, or a list or dict of them. Anything else is written as its text."""
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, Code):
        return str(value)
    if isinstance(value, float) and not math.isfinite(value):
        return f"float('{value}')"
    if value is None or isinstance(value, Real):
        return repr(value)
    if isinstance(value, Mapping):
        items = (f"{python_text(key)}: {python_text(item)}" for key, item in value.items())
        return "{" + ", ".join(items) + "}"
    if isinstance(value, Sequence | np.ndarray | pd.Index | pd.Series) and not isinstance(
        value, str
    ):
        return "[" + ", ".join(map(python_text, value)) + "]"
    return repr(str(value))


def variable(name: str) -> Code:
    """Name a variable that stands for something which cannot be written out."""
    return Code(re.sub(r"\W+", "_", name).strip("_") or "value")


def given(**arguments: Any) -> dict[str, Any]:
    """Keep the keyword arguments that are not None."""
    return {name: value for name, value in arguments.items() if value is not None}


def _arguments(positional: Sequence[Any], keywords: Mapping[str, Any]) -> list[str]:
    named = [f"{name}={python_text(value)}" for name, value in keywords.items()]
    return [*map(python_text, positional), *named]


def call(function: str, /, *positional: Any, **keywords: Any) -> Code:
    """Write a call on one line."""
    return Code(f"{function}({', '.join(_arguments(positional, keywords))})")


def statement(function: str, /, *positional: Any, **keywords: Any) -> str:
    """Write a call, with a line for each argument if it is long."""
    on_one_line = call(function, *positional, **keywords)
    if len(on_one_line) <= _LINE_WIDTH:
        return str(on_one_line)
    lines = [f"    {argument}," for argument in _arguments(positional, keywords)]
    return "\n".join([f"{function}(", *lines, ")"])
