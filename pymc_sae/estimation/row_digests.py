"""Knowing a table's rows by their numbers, which a join or a file keeps where it drops attrs."""

import base64
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats

_COLUMNS = ["estimate", "sd", "lower", "upper"]
_MOST_ROUNDED_DIGITS = 9  # a computed number has 15 or more


def _numbers(table: pd.DataFrame) -> Floats:
    numbers = table[_COLUMNS].apply(pd.to_numeric, errors="coerce")
    return numbers.to_numpy(float, na_value=np.nan)


def _hashes(table: pd.DataFrame) -> Any:
    # Single precision, since a trip through a text file may change the last digit.
    with np.errstate(over="ignore"):
        numbers = _numbers(table).astype(np.float32) + np.float32(0)
    bits = np.where(np.isnan(numbers), np.float32(np.nan), numbers).view(np.uint32)
    return pd.util.hash_pandas_object(pd.DataFrame(bits), index=False).to_numpy().astype("<u4")


def digest_of_rows(table: pd.DataFrame) -> str:
    """Give a text by which each row can be known. It does not reveal rows that are removed."""
    return base64.b64encode(np.sort(_hashes(table)).tobytes()).decode()


def rows_in(table: pd.DataFrame, digests: list[str]) -> Bools:
    """Flag the rows that are among those digested."""
    known = np.frombuffer(b"".join(map(base64.b64decode, digests)), "<u4")
    return np.isin(_hashes(table), known)


def is_rounded(table: pd.DataFrame) -> bool:
    """Tell whether the table was rounded for display, after which no row can be known."""
    estimates_and_sds = _numbers(table)[:, :2]
    values = estimates_and_sds[np.isfinite(estimates_and_sds)].tolist()
    return all(float(f"{value:.{_MOST_ROUNDED_DIGITS}g}") == value for value in values)
