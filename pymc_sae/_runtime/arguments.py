"""Checking the simple arguments of public functions."""

from collections.abc import Collection
from typing import Any

import numpy as np

from pymc_sae._runtime.present.text import listing, quoted, suggestion
from pymc_sae.errors import DataError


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
