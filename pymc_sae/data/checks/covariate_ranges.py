"""Census values that the sample gives no evidence for, gathered as the census is read."""

from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import counted, figure, listing, quoted
from pymc_sae.constants.data_checks import (
    DUMMY_FEWEST_UNITS,
    FAR_VALUE_FACTOR,
    FAR_VALUE_GAP_RATIO,
    MOST_CODE_VALUES,
    TYPICAL_DISTANCE_QUANTILE,
    UNSEEN_CODES_CHANCE,
)

_KEPT_VALUES = 50  # at each end, so that memory does not grow with the census
_KEPT_ROWS = 5  # as many as a message shows
_BELOW = -1
_ABOVE = 1


class Occurrences(NamedTuple):
    """Where the census has one value."""

    n_rows: int
    first_rows: list[Any]


def _plausible_distance(distances: Floats) -> float:
    """Return how far a population may go above its sample's median, given the sample's offsets."""
    distances = distances[distances > 0]
    if not distances.size:
        return 0.0
    # A long tail in the sample promises a longer one in the population.
    tail_ratio = distances.max() / np.quantile(distances, TYPICAL_DISTANCE_QUANTILE)
    return float(distances.max() * max(FAR_VALUE_FACTOR, tail_ratio))


@dataclass
class RangeWatch:
    """One covariate's values in the population that are new to the sample."""

    name: str
    sample: Floats
    new_values: dict[float, Occurrences] = field(default_factory=dict)
    n_census_rows: int = 0

    def __post_init__(self) -> None:
        self._sample_values = np.unique(self.sample)
        self._median = float(np.median(self.sample))
        are_whole = not (self._sample_values % 1).any()
        self._is_code = are_whole and len(self._sample_values) <= MOST_CODE_VALUES

    def add(self, values: Floats, rows: pd.Index) -> None:
        """Look through a chunk."""
        self.n_census_rows += len(values)
        if self._is_code:
            is_new = ~np.isin(values, self._sample_values)
        else:
            is_new = (values < self._sample_values[0]) | (values > self._sample_values[-1])
        new = np.flatnonzero(is_new)

        distinct = np.unique(np.r_[values[new], list(self.new_values)])
        outermost = np.unique(np.r_[distinct[:_KEPT_VALUES], distinct[-_KEPT_VALUES:]]).tolist()
        self.new_values = {
            value: self.new_values.get(value, Occurrences(0, [])) for value in outermost
        }
        new = new[np.isin(values[new], outermost)]
        for value in np.unique(values[new]).tolist():
            positions = new[values[new] == value]
            earlier = self.new_values[value]
            first_rows = [*earlier.first_rows, *rows[positions[:_KEPT_ROWS]]][:_KEPT_ROWS]
            self.new_values[value] = Occurrences(earlier.n_rows + len(positions), first_rows)

    def _far_values(self, side: int) -> list[float]:
        """Find values on one side that are far from the sample, and from the rest of the census."""
        sample_distances = side * (self.sample - self._median)
        limit = max(
            _plausible_distance(sample_distances),
            sample_distances.max() + np.ptp(sample_distances),
        )
        on_this_side = [value for value in self.new_values if side * (value - self._median) > 0]
        outward = sorted(on_this_side, key=lambda value: side * value)[-_KEPT_VALUES:]
        distances = [side * (value - self._median) for value in outward]
        inner_distances = [max(sample_distances.max(), 0), *distances[:-1]]
        # Where only the outermost were kept, the first of those has no known inner neighbour.
        first = 1 if len(outward) == _KEPT_VALUES else 0
        for k in range(first, len(outward)):
            if distances[k] > max(limit, FAR_VALUE_GAP_RATIO * inner_distances[k]):
                return outward[k:]
        return []

    def _has_another_coding(self) -> bool:
        """Tell whether the column is a code whose new values a sample would hardly have missed."""
        if not self._is_code or len(self._sample_values) < 2:
            return False
        if len(self._sample_values) == 2:
            rarer_count = min(np.sum(self.sample == value) for value in self._sample_values)
            if rarer_count >= DUMMY_FEWEST_UNITS:
                return True
        n_new_rows = sum(occurrences.n_rows for occurrences in self.new_values.values())
        new_share = n_new_rows / max(self.n_census_rows, 1)
        return (1 - new_share) ** len(self.sample) < UNSEEN_CODES_CHANCE

    def odd_values(self) -> list[float]:
        """List the values that look like a mistake or another coding."""
        if self._has_another_coding():
            return list(self.new_values)
        return self._far_values(_BELOW) + self._far_values(_ABOVE)

    def finding(self, title: str) -> str:
        """Say what is odd, if anything."""
        values = self.odd_values()
        if not values:
            return ""
        n_rows = sum(self.new_values[value].n_rows for value in values)
        rows = [row for value in values for row in self.new_values[value].first_rows][:_KEPT_ROWS]
        where = f"such as {listing(rows)}" if n_rows > len(rows) else listing(rows)
        if self._is_code:
            codes = (f"{code:g}" for code in self._sample_values)
            in_sample = f"is only {listing(codes, MOST_CODE_VALUES, quote=False)}"
        else:
            in_sample = (
                f"runs from {figure(self._sample_values[0])} to {figure(self._sample_values[-1])}"
            )
        return (
            f"Column {quoted(self.name)} of {title} has the value "
            f"{listing((f'{value:.10g}' for value in values), quote=False)} in "
            f"{counted(n_rows, 'row')} ({where}), but in "
            f"the sample it {in_sample}. That looks like a code for a missing answer, or another "
            "coding. Correct it, because the estimates follow it wherever it leads."
        )


def watches_of(typed: pd.DataFrame) -> list[RangeWatch]:
    """Start a watch on each of the sample's covariates that is a number."""
    return [
        RangeWatch(str(name), column.to_numpy())
        for name, column in typed.items()
        if column.dtype == float
    ]
