"""The values that a share is of, as the user names them."""

import math
from collections.abc import Mapping, Set
from dataclasses import dataclass
from numbers import Integral, Real
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools
from pymc_sae._runtime.present.text import counted, listing, quoted
from pymc_sae.errors import DataError
from pymc_sae.tables.labels import factorize, label_text, loose_label

Value = str | int | float  # a label, a number or a bool

TRUTH_VALUES = {"false": 0.0, "true": 1.0}


def _plain_value(value: Any, argument: str) -> Value:
    """Check one value, and give it the plain type whose repr can be read back."""
    if isinstance(value, bool | np.bool_):
        return bool(value)
    if isinstance(value, str) and value.strip():
        return str(value)
    if isinstance(value, Integral):
        return int(value)
    if isinstance(value, Real) and math.isfinite(value):
        number = float(value)
        return int(number) if number.is_integer() else number
    raise DataError(
        f"A share's {argument} must be a label, a finite number, a bool or a list of them, not "
        f"{quoted(value)}."
    )


def _plain_values(given: Any, argument: str) -> tuple[Value, ...]:
    is_list = pd.api.types.is_list_like(given) and not isinstance(given, Mapping)
    values = [_plain_value(value, argument) for value in (given if is_list else [given])]
    if not values:
        raise DataError(f"A share's {argument} cannot be an empty list.")
    return tuple(sorted(values, key=repr) if isinstance(given, Set) else values)


def _as_text(values: tuple[Value, ...]) -> str:
    return repr(values[0] if len(values) == 1 else list(values))


@dataclass(frozen=True)
class Selection:
    """The values that count toward a share, and those that make up its denominator."""

    values: tuple[Value, ...]
    among: tuple[Value, ...] | None = None  # None for everyone

    @classmethod
    def checked(cls, value: Any, among: Any = None) -> "Selection":
        """Check what can be checked without the data."""
        values = _plain_values(value, "value")
        if among is None:
            return cls(values)
        selection = cls(values, _plain_values(among, "among"))
        # Only the data can say whether a label and a number are the same value.
        named = [*values, *(selection.among or ())]
        if len({isinstance(item, str) for item in named}) == 1:
            keys = [comparable_text(item) for item in named]
            selection.check_nested(set(keys[: len(values)]), set(keys[len(values) :]))
        return selection

    @property
    def arguments(self) -> str:
        """The arguments of `share`, as they would be typed."""
        among = "" if self.among is None else f", among={_as_text(self.among)}"
        return _as_text(self.values) + among

    def check_nested(self, values: Set[Any], among: Set[Any]) -> None:
        """Refuse a numerator that is not a part of the denominator, given what each stands for."""
        if not values <= among:
            raise DataError(
                f"In share({self.arguments}) the value must lie within among, which lists all of "
                "the denominator. Add it there."
            )
        if values == among:
            raise DataError(
                f"share({self.arguments}) would always be 1. List in among all of the values that "
                "make up the denominator."
            )


def as_number(value: Any) -> float | None:
    """Read a value as a number, with False as 0 and True as 1. Return None if it is a word."""
    text = loose_label(label_text(value))
    if text in TRUTH_VALUES:
        return TRUTH_VALUES[text]
    try:
        number = float(text)
    except ValueError:
        return None
    return number if math.isfinite(number) else None


def comparable_text(value: Any) -> str:
    """Write a value so that its spellings agree, as 1, 1.0, "01" and True do."""
    number = as_number(value)
    return loose_label(label_text(value if number is None else number))


def is_any_of(y: Any, values: tuple[Value, ...]) -> Bools:
    """Flag the known responses, which may be words, that are among some values."""
    codes, labels = factorize(pd.Series(np.asarray(y, dtype=object)))
    n_missing = int((codes < 0).sum())
    if n_missing:
        raise DataError(
            f"A share got a missing value in {counted(n_missing, 'row')}. Drop or fill them."
        )
    # A value may be absent from a few units. But a word is never among codes, nor the reverse.
    kinds_present = {as_number(label) is None for label in labels}
    unmatchable = [value for value in values if (as_number(value) is None) not in kinds_present]
    if unmatchable:
        raise DataError(
            f"{listing(unmatchable)} cannot be matched to values such as {listing(labels)}. Write "
            "both as words, or both as numbers."
        )
    wanted = set(map(comparable_text, values))
    return np.array([comparable_text(label) in wanted for label in labels])[codes]
