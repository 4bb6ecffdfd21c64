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
from pymc_sae.data.response.symmetric_errors import Errors, symmetric_errors
from pymc_sae.data.survey import Survey

USUAL_CUT = 6.0  # robust SDs: a normal error goes so far twice in a billion

# More units than this share are a second mode. It is three times the rate in the studies of typos.
_RARE_SHARE, _RARE_COUNT = 0.015, 2
_FEWEST_UNITS = 10  # fewer show no tail to stand apart from
_TAIL_UNITS = 20  # the next errors, which measure how fast the tail thins out
# In an exponential tail, k times the gap under the k-th largest error is exponential too. It is
# over 5 of the tail's scales less than once in 100. Half of that is enough for an error which is
# beyond the cut on the symmetric scale too, unless many are.
_UNLIKELY_GAP, _UNLIKELY_GAP_BEYOND_CUT = 5.0, 2.5
_FEW_BEYOND_CUT = 3 * _RARE_SHARE
# A heavier tail leaves such gaps often, so the errors must also be some times the next one: 4 for a
# lone error, which t(3) reaches once in 64, and less for several, since that is rarer by chance.
_LONE_RATIO, _LEAST_RATIO = 4.0, 1.3
_DIGIT = 10.0  # the least that one digit too many or too few does to a value
_HEAP_SHARE, _HEAP_COUNT = 0.05, 5  # the most units that one value counts for, in any sample


def rare_count(n: int) -> int:
    """Give the most units, on either side, that may be mistakes in a sample of ``n``."""
    return max(int(_RARE_SHARE * n), _RARE_COUNT)


def _without_heaps(values: Floats) -> Ints:
    """Thin the units that share a value, since a heap such as 0 says nothing about the spread."""
    _, which, counts = np.unique(values, return_inverse=True, return_counts=True)
    most = max(int(_HEAP_SHARE * len(values)), _HEAP_COUNT)
    kept, tallest = np.minimum(counts, most), counts.argmax()
    if counts[tallest] > most:  # so it goes whole, if the others show a spread without it
        others_serve = len(counts) > 3 and kept.sum() - most >= _FEWEST_UNITS
        kept[tallest] = 0 if others_serve else _HEAP_COUNT
    place = pd.Series(values).groupby(which).cumcount().to_numpy()
    kept, counts = kept[which], counts[which]
    evenly_spaced = place * kept // counts != (place + 1) * kept // counts
    return np.flatnonzero(evenly_spaced)


class _Tail(NamedTuple):
    """Units in falling order of their errors on one side."""

    position: Ints
    error: Floats  # on the symmetric scale
    size: Floats  # of the error, in the response's own units
    magnitude: Floats  # of the value

    def beneath(self, count: int) -> "_Tail":
        return _Tail._make(column[count:] for column in self)


def _is_a_digit_off(values: Floats, expected: Floats) -> Bools:
    smaller, larger = np.sort(np.abs([values, expected]), axis=0)
    return larger >= _DIGIT * smaller


def _tail(values: Floats, errors: Errors, side: int) -> _Tail:
    symmetric, original = side * errors.symmetric, side * errors.original
    # A value that has lost its digits cannot be far off in its own units, but it is in logs. An
    # exact 0 is an answer.
    has_lost_digits = _is_a_digit_off(values, errors.expected) & (symmetric > original)
    has_lost_digits &= values != 0
    sizes = np.where(has_lost_digits, symmetric, original)
    order = np.argsort(-symmetric, kind="stable")
    return _Tail(order, symmetric[order], sizes[order], np.abs(values[order]))


def _has_a_gap(tail: _Tail, count: int, cut: float) -> bool:
    """Tell whether the first few units stand apart from the next."""
    last, following = count - 1, count
    ratio = max(1 + (_LONE_RATIO - 1) / count, _LEAST_RATIO)
    next_size = max(tail.size[following], tail.error[following])
    if not tail.size[last] > max(ratio * next_size, cut):
        return False
    if tail.magnitude[:count].min() > _DIGIT * tail.magnitude[count:].max():
        return True
    tail_end = following + min(_TAIL_UNITS, max(len(tail.error) // 5, 3))
    tail_scale = tail.error[following:tail_end].mean() - tail.error[tail_end]
    is_one_of_few = tail.error[last] > cut and (tail.error > cut).mean() <= _FEW_BEYOND_CUT
    scales = _UNLIKELY_GAP_BEYOND_CUT if is_one_of_few else _UNLIKELY_GAP
    scales += 2 * np.log(count)  # so that trying every count adds little to the chance
    return bool(count * (tail.error[last] - tail.error[following]) > scales * tail_scale)


def _apart(tail: _Tail, rare: int, cut: float) -> Ints:
    """Take off each group that stands apart in turn, so that it lends the next no weight."""
    taken = 0
    for count in range(1, rare + 1):
        if _has_a_gap(tail.beneath(taken), count - taken, cut):
            taken = count
    return tail.position[:taken]


def _are_ordinary(suspects: Floats, expected: Floats, values: Floats, rare: int) -> Bools:
    """Flag values that many units share, or that many approach unless they are a digit off."""
    ordered = np.sort(values)
    below = np.searchsorted(ordered, suspects, side="left")
    above = len(values) - np.searchsorted(ordered, suspects, side="right")
    is_shared = len(values) - below - above > rare
    is_approached = np.minimum(below, above) >= rare
    return is_shared | (is_approached & ~_is_a_digit_off(suspects, expected))


def mistakes_among(
    values: Floats, x: Floats, area: Ints, cluster: Ints | None = None, cut: float = USUAL_CUT
) -> Ints:
    """Give the positions of the mistakes, which all lie beyond ``cut`` robust SDs."""
    none = np.empty(0, dtype=np.int64)
    if len(np.unique(values)) <= 2 or np.isinf(cut):
        return none
    rows = _without_heaps(values)
    if len(rows) < _FEWEST_UNITS:
        return none
    with single_threaded_blas:
        errors = symmetric_errors(values, x, area, cluster, rows)
    rare = rare_count(len(values))
    rare_in_tail = min(rare, len(rows) // 5)  # beside a large heap, few other values are left
    tails = (_tail(values[rows], errors, side) for side in (1, -1))
    apart = np.concatenate([_apart(tail, rare_in_tail, cut) for tail in tails])
    is_ordinary = _are_ordinary(values[rows[apart]], errors.expected[apart], values, rare)
    return np.sort(rows[apart[~is_ordinary]])


def mistaken_rows(survey: Survey, cut: float) -> Ints:
    """Give the positions in the sample of the units that are taken for mistakes."""
    order = survey.canonical_rows
    units = survey.units.take(order)
    return np.sort(order[mistakes_among(units.raw, units.x, units.area, units.cluster, cut)])
