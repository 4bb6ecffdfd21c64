"""The one rule that tells a mistake from data.

A mistake is rare, and stands apart from all other values on a scale where the errors are about
symmetric. Anything else is data. The rule reads the sample alone, so no model or population table
changes it. docs/design.md states it, and docs/evidence.md says how its constants were chosen.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae._runtime.workers import single_threaded_blas
from pymc_sae.constants.response import (
    DIGIT_RATIO,
    FEW_BEYOND_CUT_SHARE,
    FEWEST_TAIL_UNITS,
    FEWEST_UNITS_FOR_MISTAKES,
    FEWEST_VALUES_BESIDE_HEAP,
    GAP_PENALTY_PER_LOG_COUNT,
    HEAP_COUNT,
    HEAP_SHARE,
    LEAST_ERROR_RATIO,
    LONE_ERROR_RATIO,
    MOST_TAIL_UNITS,
    RARE_COUNT,
    RARE_SHARE,
    TAIL_DIVISOR,
    UNLIKELY_GAP,
    UNLIKELY_GAP_BEYOND_CUT,
    USUAL_CUT,
)
from pymc_sae.data.response.symmetric_errors import UnitErrors, symmetric_errors
from pymc_sae.data.survey import Survey

_UPPER = 1
_LOWER = -1


def rare_count(n: int) -> int:
    """Return the most units, on either side, that may be mistakes in a sample of ``n``."""
    return max(int(RARE_SHARE * n), RARE_COUNT)


def _heap_quotas(counts: Ints) -> Ints:
    """Return how many units to keep at each distinct value, given how many have it."""
    cap = max(int(HEAP_SHARE * counts.sum()), HEAP_COUNT)
    quotas = np.minimum(counts, cap)
    tallest = counts.argmax()
    if counts[tallest] > cap:
        other_values = len(counts) - 1
        other_units = quotas.sum() - cap
        others_show_a_spread = (
            other_values >= FEWEST_VALUES_BESIDE_HEAP and other_units >= FEWEST_UNITS_FOR_MISTAKES
        )
        quotas[tallest] = 0 if others_show_a_spread else HEAP_COUNT
    return quotas


def _without_heaps(values: Floats) -> Ints:
    """Thin the units that share a value, since a heap such as 0 says nothing about the spread."""
    _, heap, counts = np.unique(values, return_inverse=True, return_counts=True)
    quota = _heap_quotas(counts)[heap]
    heap_size = counts[heap]
    rank_in_heap = pd.Series(values).groupby(heap).cumcount().to_numpy()
    # A systematic sample of each heap: a unit is kept where the running quota passes an integer.
    kept_before = rank_in_heap * quota // heap_size
    kept_after = (rank_in_heap + 1) * quota // heap_size
    return np.flatnonzero(kept_before != kept_after)


class _Tail(NamedTuple):
    """Units in falling order of their errors on one side."""

    position: Ints
    symmetric_error: Floats
    error_size: Floats  # on the response's scale, unless the value has lost digits
    absolute_value: Floats

    def without_first(self, count: int) -> "_Tail":
        return _Tail._make(column[count:] for column in self)


def _is_a_digit_off(values: Floats, expected: Floats) -> Bools:
    smaller, larger = np.sort(np.abs([values, expected]), axis=0)
    return larger >= DIGIT_RATIO * smaller


def _tail(values: Floats, errors: UnitErrors, side: int) -> _Tail:
    symmetric = side * errors.symmetric
    original = side * errors.original
    # A value that has lost its digits cannot be far off in the response's units, but it is in
    # logs. An exact 0 is an answer.
    has_lost_digits = _is_a_digit_off(values, errors.expected) & (symmetric > original)
    has_lost_digits &= values != 0
    error_size = np.where(has_lost_digits, symmetric, original)
    order = np.argsort(-symmetric, kind="stable")
    return _Tail(order, symmetric[order], error_size[order], np.abs(values[order]))


def _is_an_unlikely_gap(errors: Floats, count: int, cut: float) -> bool:
    """Tell whether an exponential tail would seldom leave the gap under the first ``count``."""
    tail_units = min(MOST_TAIL_UNITS, max(len(errors) // TAIL_DIVISOR, FEWEST_TAIL_UNITS))
    tail_end = count + tail_units
    mean_excess = errors[count:tail_end].mean() - errors[tail_end]  # the exponential's scale
    is_one_of_few = errors[count - 1] > cut and (errors > cut).mean() <= FEW_BEYOND_CUT_SHARE
    threshold = UNLIKELY_GAP_BEYOND_CUT if is_one_of_few else UNLIKELY_GAP
    threshold += GAP_PENALTY_PER_LOG_COUNT * np.log(count)
    gap = errors[count - 1] - errors[count]
    return bool(count * gap > threshold * mean_excess)


def _stand_apart(tail: _Tail, count: int, cut: float) -> bool:
    """Tell whether the first ``count`` units stand apart from the next."""
    least_ratio = max(1 + (LONE_ERROR_RATIO - 1) / count, LEAST_ERROR_RATIO)
    next_error = max(tail.error_size[count], tail.symmetric_error[count])
    if not tail.error_size[count - 1] > max(least_ratio * next_error, cut):
        return False
    if tail.absolute_value[:count].min() > DIGIT_RATIO * tail.absolute_value[count:].max():
        return True
    return _is_an_unlikely_gap(tail.symmetric_error, count, cut)


def _suspects(tail: _Tail, most: int, cut: float) -> Ints:
    """Return the positions of the units, ``most`` at most, that stand apart from the tail.

    Each group that does is taken off in turn, so that it does not count toward the next.
    """
    taken = 0
    for count in range(1, most + 1):
        if _stand_apart(tail.without_first(taken), count - taken, cut):
            taken = count
    return tail.position[:taken]


def _are_ordinary(suspects: Floats, expected: Floats, values: Floats, rare: int) -> Bools:
    """Flag values that many units share, or that many approach unless they are a digit off."""
    ordered = np.sort(values)
    n_below = np.searchsorted(ordered, suspects, side="left")
    n_above = len(values) - np.searchsorted(ordered, suspects, side="right")
    is_shared = len(values) - n_below - n_above > rare
    is_approached = np.minimum(n_below, n_above) >= rare
    return is_shared | (is_approached & ~_is_a_digit_off(suspects, expected))


def mistakes_among(
    values: Floats, x: Floats, area: Ints, cluster: Ints | None = None, cut: float = USUAL_CUT
) -> Ints:
    """Return the positions of the mistakes, which all lie beyond ``cut`` robust SDs."""
    no_mistakes = np.empty(0, dtype=np.int64)
    if len(np.unique(values)) <= 2 or np.isinf(cut):
        return no_mistakes
    rows = _without_heaps(values)
    if len(rows) < FEWEST_UNITS_FOR_MISTAKES:
        return no_mistakes
    with single_threaded_blas:
        errors = symmetric_errors(values, x, area, cluster, rows)
    rare = rare_count(len(values))
    # Beside a large heap, few other values are left.
    most_suspects = min(rare, len(rows) // TAIL_DIVISOR)
    tails = [_tail(values[rows], errors, side) for side in (_UPPER, _LOWER)]
    suspects = np.concatenate([_suspects(tail, most_suspects, cut) for tail in tails])
    is_ordinary = _are_ordinary(values[rows[suspects]], errors.expected[suspects], values, rare)
    return np.sort(rows[suspects[~is_ordinary]])


def mistaken_rows(survey: Survey, cut: float) -> Ints:
    """Return the positions in the sample of the units that are taken for mistakes."""
    order = survey.canonical_rows
    units = survey.units.take(order)
    return np.sort(order[mistakes_among(units.raw, units.x, units.area, units.cluster, cut)])
