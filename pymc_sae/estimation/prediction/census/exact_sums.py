"""Adding floats without losing the rounding error, so that the order of a sum does not matter."""

from typing import Any


def two_sum(a: Any, b: Any) -> tuple[Any, Any]:
    """Return ``a + b`` as rounded, and the exact error of that, for floats or arrays (TwoSum)."""
    total = a + b
    b_in_total = total - a
    a_in_total = total - b_in_total
    return total, (a - a_in_total) + (b - b_in_total)
