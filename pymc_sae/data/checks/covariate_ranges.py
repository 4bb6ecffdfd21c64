"""Census values that the sample gives no evidence for, gathered as the census is read."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import counted, figure, listing, quoted

_MOST_CODES = 10  # a column of whole numbers with no more values than this is a code
_KEPT_VALUES = 50
_FAR = 3.0  # times the distance from the sample's median to its end
_UNLIKELY = 1e-3


def _reach(distances: Floats) -> float:
    """Give how far a population may go beyond its sample's median, on one side."""
    distances = distances[distances > 0]
    if not distances.size:
        return 0.0
    # A long tail in the sample promises a longer one in the population.
    return float(distances.max() * max(_FAR, distances.max() / np.quantile(distances, 0.68)))


@dataclass
class RangeWatch:
    """One covariate's values in the population that are new to the sample."""

    name: str
    sample: Floats
    strangers: dict[float, tuple[int, list[Any]]] = field(default_factory=dict)  # count, first rows
    seen: int = 0

    def __post_init__(self) -> None:
        self._values, self._middle = np.unique(self.sample), float(np.median(self.sample))
        self._is_code = len(self._values) <= _MOST_CODES and not (self._values % 1).any()

    def add(self, values: Floats, rows: pd.Index) -> None:
        """Look through a chunk."""
        self.seen += len(values)
        new = (values < self._values[0]) | (values > self._values[-1])
        new = np.flatnonzero(~np.isin(values, self._values) if self._is_code else new)
        distinct = np.unique(np.r_[values[new], list(self.strangers)])
        kept = np.unique(np.r_[distinct[:_KEPT_VALUES], distinct[-_KEPT_VALUES:]]).tolist()
        self.strangers = {value: self.strangers.get(value, (0, [])) for value in kept}
        new = new[np.isin(values[new], kept)]
        for value in np.unique(values[new]).tolist():
            at, (count, first) = new[values[new] == value], self.strangers[value]
            self.strangers[value] = count + len(at), [*first, *rows[at[:5]]][:5]

    def _far_values(self, sign: int) -> list[float]:
        """Find values on one side that are far from the sample, and apart from the census's own."""
        own = sign * (self.sample - self._middle)
        reach = max(_reach(own), own.max() + np.ptp(own))
        ordered = sorted(
            (v for v in self.strangers if sign * (v - self._middle) > 0), key=lambda v: sign * v
        )
        # Where only the outermost were kept, the first of those has no known neighbour.
        is_cut = len(ordered) >= _KEPT_VALUES
        ordered = ordered[-_KEPT_VALUES:]
        distances = [max(own.max(), 0), *(sign * (value - self._middle) for value in ordered)]
        for k in range(1 + is_cut, len(distances)):
            if distances[k] > max(reach, 2 * distances[k - 1]):
                return ordered[k - 1 :]
        return []

    def odd_values(self) -> list[float]:
        """List the values that look like a mistake or another coding."""
        far = [*self._far_values(-1), *self._far_values(1)]
        if not self._is_code or len(self._values) < 2:
            return far
        share = sum(count for count, _ in self.strangers.values()) / max(self.seen, 1)
        is_dummy = (
            len(self._values) == 2 and min(np.sum(self.sample == v) for v in self._values) >= 10
        )
        if is_dummy or (1 - share) ** len(self.sample) < _UNLIKELY:
            return list(self.strangers)
        return far

    def finding(self, title: str) -> str:
        """Say what is odd, if anything."""
        if not (values := self.odd_values()):
            return ""
        count = sum(self.strangers[value][0] for value in values)
        rows = [row for value in values for row in self.strangers[value][1]][:5]
        known = f"runs from {figure(self._values[0])} to {figure(self._values[-1])}"
        if self._is_code:
            known = f"is only {listing((f'{v:g}' for v in self._values), _MOST_CODES, quote=False)}"
        return (
            f"Column {quoted(self.name)} of {title} has the value "
            f"{listing((f'{value:.10g}' for value in values), quote=False)} in "
            f"{counted(count, 'row')} ({'such as ' * (count > len(rows))}{listing(rows)}), but in "
            f"the sample it {known}. That looks like a code for a missing answer, or another "
            "coding. Correct it, because the estimates follow it wherever it leads."
        )


def watches_of(typed: pd.DataFrame) -> list[RangeWatch]:
    """Start a watch on each of the sample's covariates that is a number."""
    return [
        RangeWatch(str(name), own.to_numpy()) for name, own in typed.items() if own.dtype == float
    ]
