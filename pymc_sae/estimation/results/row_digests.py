"""Knowing a table's rows by their numbers, which a join or a file keeps where it drops attrs."""

import base64
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats
from pymc_sae.constants.publication import (
    LEAST_DISTINCT_SHARE,
    MOST_ROUNDED_DIGITS,
    SAME_NUMBER_TOLERANCE,
)

_COLUMNS = ["estimate", "sd", "lower", "upper"]
_COMPUTED_DIGITS = 15  # the decimal digits that a double holds


def identifying_numbers(table: pd.DataFrame) -> Floats:
    """Copy the (row, column) numbers by which the rows are known."""
    numbers = table[_COLUMNS].apply(pd.to_numeric, errors="coerce")
    return numbers.to_numpy(float, copy=True, na_value=np.nan)


def _hashes(numbers: Floats) -> Any:
    """Return a 32-bit hash of each row."""
    # Single precision, since a trip through a text file may change the last digit.
    with np.errstate(over="ignore"):
        singles = numbers.astype(np.float32) + np.float32(0)  # adding 0 turns -0 into 0
    bits = np.where(np.isnan(singles), np.float32(np.nan), singles).view(np.uint32)
    return pd.util.hash_pandas_object(pd.DataFrame(bits), index=False).to_numpy().astype("<u4")


def digest_of_rows(table: pd.DataFrame) -> str:
    """Return a text by which each row can be known. It does not reveal rows that are removed."""
    hashes = np.sort(_hashes(identifying_numbers(table)))
    return base64.b64encode(hashes.tobytes()).decode()


def rows_in(table: pd.DataFrame, digests: list[str]) -> Bools:
    """Flag the rows that are among those digested."""
    digested = np.frombuffer(b"".join(map(base64.b64decode, digests)), "<u4")
    return np.isin(_hashes(identifying_numbers(table)), digested)


def _to_digits(values: Floats, digits: int) -> Floats:
    """Round to some significant digits."""
    magnitudes = np.where(np.isfinite(values) & (values != 0), np.abs(values), 1.0)
    last_place = 10.0 ** (np.floor(np.log10(magnitudes)) + 1 - digits)
    return np.round(values / last_place) * last_place


def _are_equal(first: Floats, second: Floats) -> bool:
    return np.allclose(first, second, rtol=SAME_NUMBER_TOLERANCE, atol=0, equal_nan=True)


def _to_same_decimals(exact: Floats, shown: Floats) -> Floats:
    """Round a column to as few decimals as another shows."""
    largest = np.abs(shown[np.isfinite(shown)]).max(initial=0)
    fewest_decimals = -int(np.log10(largest)) if largest else 0
    for decimals in range(fewest_decimals, fewest_decimals + _COMPUTED_DIGITS):
        if _are_equal(shown.round(decimals), shown):
            return exact.round(decimals)
    return exact


def _to_same_digits(exact: Floats, shown: Floats) -> Floats:
    """Round a column to as few significant digits as another shows."""
    for digits in range(1, _COMPUTED_DIGITS):
        if _are_equal(_to_digits(shown, digits), shown):
            return _to_digits(exact, digits)
    return exact


def _stay_distinct(exact_hashes: Any, rounded_hashes: Any) -> bool:
    """Tell whether enough rows still differ after rounding to identify their table."""
    return len(np.unique(rounded_hashes)) >= LEAST_DISTINCT_SHARE * len(np.unique(exact_hashes))


def rows_from(table: pd.DataFrame, original: Floats, *, is_named: bool) -> Bools:
    """Flag the rows whose numbers are among the original's, as they were or rounded.

    Rounding that makes the original's rows alike could make any other table's like them too. So it
    counts only if the original ``is_named`` in the table's record.
    """
    shown = identifying_numbers(table)
    shown_hashes = _hashes(shown)
    exact_hashes = _hashes(original)
    is_from_original = np.isin(shown_hashes, exact_hashes)
    for round_like in (_to_same_decimals, _to_same_digits):
        rounded_columns = list(map(round_like, original.T, shown.T))
        rounded_hashes = _hashes(np.column_stack(rounded_columns))
        if is_named or _stay_distinct(exact_hashes, rounded_hashes):
            is_from_original |= np.isin(shown_hashes, rounded_hashes)
    return is_from_original


def is_rounded(table: pd.DataFrame) -> bool:
    """Tell whether the table was rounded for display, after which no digest knows its rows."""
    estimates_and_sds = identifying_numbers(table)[:, :2]
    return _are_equal(_to_digits(estimates_and_sds, MOST_ROUNDED_DIGITS), estimates_and_sds)
