"""`Target`: anything that can be estimated, checked."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.estimation.targets.measures import (
    AVERAGES,
    EQUAL,
    NUMBER,
    OF_AVERAGES,
    PER_EXPOSURE,
    POVERTY,
    SHARE,
    averages_behind,
    from_averages,
    of_sorted,
    quotient,
    unit_values,
)
from pymc_sae.estimation.targets.shares import Selection

NAMED = ("theta", "geometric_mean", "mean", "total")
INEQUALITY = ("gini", "quintile_share", "theil", "mean_log_deviation")
BARE = (*INEQUALITY, PER_EXPOSURE)  # indicators with no argument


class Codes(NamedTuple):
    """The responses that a share's `Selection` stands for, in some data."""

    counted: tuple[float, ...]
    others: tuple[float, ...]  # the rest of ``among``; empty if the share is of everyone
    # A response's only two values. Its shares follow from its mean, even under a linear model.
    levels: tuple[float, float] | None = None

    def indicator(self, codes: tuple[float, ...], y: Floats) -> Floats:
        """Return 1 where a response is one of these, and 0 elsewhere. Of two, that is a line."""
        if self.levels is None:
            return np.isin(y, codes).astype(float)
        low, high = self.levels
        at_low = float(low in codes)
        at_high = float(high in codes)
        return at_low + (at_high - at_low) * (y - low) / (high - low)


@dataclass(frozen=True)
class Target:
    """Any target, checked."""

    name: str
    kind: str  # one of NAMED, an indicator's, or "function"
    argument: float = 0.0
    function: Callable[[Floats, Floats], float] | None = None
    line_column: str | None = None  # gives each unit's line, in place of the argument
    relative: bool = False  # the line is the argument times the whole population's median
    selection: Selection | None = None  # of a share or a number
    codes: Codes | None = None  # once that has been matched to the data
    # It came with the standard ones, and is left out if a census of cells cannot give it.
    is_optional: bool = field(default=False, compare=False)

    @property
    def definition(self) -> str:
        """The text that `as_target` reads as this target, whatever the user named it."""
        if self.kind in (*NAMED, *BARE):
            return self.kind
        if self.selection is not None:
            return f"{self.kind}({self.selection.arguments})"
        number = repr(self.argument).removesuffix(".0")
        if self.line_column is not None:
            return f"{self.kind}({self.line_column!r})"
        if self.relative:
            return f"{self.kind}(of_median({number}))"
        return f"{self.kind}({number})"

    @property
    def is_total(self) -> bool:
        """Whether it is a sum over a group's units, and so grows with the group."""
        return self.kind in ("total", NUMBER)

    @property
    def is_share_of_some(self) -> bool:
        """Whether it is a share among units that the response itself picks out."""
        return self.selection is not None and self.selection.among is not None

    @property
    def is_ratio(self) -> bool:
        """Whether it divides one total by another, and not by the population."""
        return self.kind == PER_EXPOSURE or self.is_share_of_some

    @property
    def adds_up(self) -> bool:
        """Whether a region's value follows from its areas' values."""
        if self.is_share_of_some:
            return False
        return self.kind in ("theta", "total", SHARE, NUMBER, PER_EXPOSURE, *AVERAGES)

    @property
    def averages(self) -> "list[Target]":
        """The averages that it is a function of, if it is one."""
        if self.kind == PER_EXPOSURE:
            return [MEAN]
        if self.selection is not None:
            assert self.codes is not None
            if self.codes.levels is not None:
                return [MEAN]
            return [equal_to(code) for code in (*self.codes.counted, *self.codes.others)]
        if self.kind not in OF_AVERAGES:
            return []
        averages = averages_behind(self.kind, self.argument)
        return [Target(self.name, kind, argument) for kind, argument in averages]

    @property
    def predicts_units(self) -> bool:
        """Whether it is a function of the population's units, errors and all."""
        return self.kind not in ("theta", "geometric_mean")

    @property
    def has_tail(self) -> bool:
        """Whether a few huge values can drive it."""
        return self.kind in ("mean", "total", "function", "atkinson", *INEQUALITY)

    def bounds(self, least: float, most: float) -> tuple[float, float]:
        """Return the target's range, from the response's. A total's is for each unit."""
        if self.kind in ("poverty_rate", SHARE, NUMBER):
            return 0.0, 1.0
        if self.kind == PER_EXPOSURE:
            return 0.0, np.inf
        if self.kind in (*POVERTY, "gini", "atkinson"):
            return 0.0, 1.0 if least >= 0 else np.inf
        if self.kind in ("mean", "total", "quantile"):
            return least + 0.0, most  # adding 0 turns -0 into 0
        return -np.inf, np.inf

    def values(self, y: Floats, weights: Floats, lines: Floats | None = None) -> Floats:
        """Return the values that an average is of. For a relative line, ``y`` must be everyone."""
        if self.codes is not None:
            return self.codes.indicator(self.codes.counted, y)
        argument: Floats | float = self.argument if lines is None else lines
        if self.relative:
            argument = self.argument * of_sorted("quantile", 0.5, y, weights)[:, None]
        return unit_values(self.kind, argument, y)

    def denominators(self, y: Floats, exposures: Floats | None) -> Floats:
        """Return what each unit adds to a ratio's denominator. `values` gives the numerator's."""
        if self.kind == PER_EXPOSURE:
            assert exposures is not None
            return np.broadcast_to(exposures, y.shape)
        assert self.codes is not None
        return self.codes.indicator((*self.codes.counted, *self.codes.others), y)

    def evaluate(
        self,
        y: Floats,
        weights: Floats,
        lines: Floats | None = None,
        exposures: Floats | None = None,
    ) -> Floats:
        """Evaluate on each row of ``y``, which has one column a unit. A number is for each unit."""
        if self.is_ratio:
            numerator = self.values(y, weights) @ weights
            return quotient(numerator, self.denominators(y, exposures) @ weights)
        if self.kind in (SHARE, NUMBER, *AVERAGES):
            with np.errstate(invalid="ignore"):
                return self.values(y, weights, lines) @ weights / weights.sum()
        if self.averages:
            averages = [average.evaluate(y, weights) for average in self.averages]
            return from_averages(self.kind, self.argument, averages)
        if self.function is None:
            return of_sorted(self.kind, self.argument, y, weights)
        # Copies, since a function may sort its arguments in place.
        results = [self.function(row.copy(), weights.copy()) for row in y]
        for result in results:
            if np.ndim(result) or np.asarray(result).dtype.kind not in "biuf":
                raise DataError(
                    f"The target {quoted(self.name)} must return one number, not {quoted(result)}."
                )
        return np.array(results, dtype=float)


def equal_to(code: float) -> Target:
    """Return the average of whether a discrete response has one value."""
    return Target(EQUAL, EQUAL, code)


MEAN = Target("mean", "mean")
MEDIAN = Target("median", "quantile", 0.5)
