"""Reading a share's arguments from text, which is never evaluated."""

import ast
import math
import re

from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.estimation.targets.shares import Selection, Value

QUOTED = r"""'(?:[^'\\]|\\.)*'|"(?:[^"\\]|\\.)*\""""
# Without quotes a value has no punctuation of the list's, and no space at either end.
_EDGE = r"""[^\s,=\[\]'"]"""
_INSIDE = r"""[^,=\[\]"]"""
_VALUE = rf"(?:{QUOTED}|{_EDGE}(?:{_INSIDE}*{_EDGE})?)"
_VALUES = rf"(?:{_VALUE}|\[\s*{_VALUE}(?:\s*,\s*{_VALUE})*\s*\])"
_ARGUMENTS = re.compile(rf"(?P<value>{_VALUES})(?:\s*,\s*among\s*=\s*(?P<among>{_VALUES}))?")
_BOOLS = {"True": True, "False": False}


def _value(text: str) -> Value:
    """Read a label in quotes, a bool or a number. Anything else is a label as it stands."""
    if re.fullmatch(QUOTED, text):
        try:
            return str(ast.literal_eval(text))
        except (SyntaxError, ValueError):  # a backslash that escapes nothing
            return text[1:-1]
    if text in _BOOLS:
        return _BOOLS[text]
    if re.fullmatch(r"-?[0-9]+", text):
        return int(text)
    is_decimal = re.fullmatch(r"-?[0-9]*\.?[0-9]+(e[-+]?[0-9]+)?", text)
    return float(text) if is_decimal and math.isfinite(float(text)) else text


def _values(text: str) -> list[Value]:
    return [_value(item) for item in re.findall(_VALUE, text)]


def read_selection(text: str) -> Selection:
    """Read what stands between the brackets of ``share(...)``."""
    arguments = _ARGUMENTS.fullmatch(text.strip())
    if arguments is None:
        raise DataError(
            f"A share cannot be of {quoted(text)}. Write share(VALUE), share([VALUE, VALUE]) or "
            "share(VALUE, among=[VALUE, VALUE]), with quotes around a label that has punctuation."
        )
    among = None if arguments["among"] is None else _values(arguments["among"])
    return Selection.checked(_values(arguments["value"]), among)
