"""`Target`: anything that can be estimated, checked."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import quoted
from pymc_sae.errors import DataError
from pymc_sae.estimation.targets.measures import (
    AVERAGES,
    OF_AVERAGES,
    POVERTY,
    averages_behind,
    from_averages,
    of_sorted,
    unit_values,
)

NAMED = ("theta", "geometric_mean", "mean", "total")
BARE = ("gini", "quintile_share", "theil", "mean_log_deviation")  # indicators with no argument


@dataclass(frozen=True)
class Target:
    """Any target, checked."""

    name: str
    kind: str  # one of NAMED, an indicator's, or "function"
    argument: float = 0.0
    function: Callable[[Floats, Floats], float] | None = None
    line_column: str | None = None  # gives each unit's line, in place of the argument
    relative: bool = False  # the line is the argument times the whole population's median

    @property
    def definition(self) -> str:
        """The text that `as_target` reads as this target, whatever the user named it."""
        if self.kind in (*NAMED, *BARE):
            return self.kind
        number = repr(self.argument).removesuffix(".0")
        if self.line_column is not None:
            return f"{self.kind}({self.line_column!r})"
        if self.relative:
            return f"{self.kind}(of_median({number}))"
        return f"{self.kind}({number})"

    @property
    def adds_up(self) -> bool:
        """Whether a region's value follows from its areas' values."""
        return self.kind in ("theta", "total", *AVERAGES)

    @property
    def averages(self) -> "list[Target]":
        """The averages that it is a function of, if it is one."""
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
        return self.kind in ("mean", "total", "function", "atkinson", *BARE)

    def bounds(self, least: float, most: float) -> tuple[float, float]:
        """Return the target's range, from the response's. A total's is for each unit."""
        if self.kind == "poverty_rate":
            return 0.0, 1.0
        if self.kind in (*POVERTY, "gini", "atkinson"):
            return 0.0, 1.0 if least >= 0 else np.inf
        if self.kind in ("mean", "total", "quantile"):
            return least + 0.0, most  # adding 0 turns -0 into 0
        return -np.inf, np.inf

    def values(self, y: Floats, weights: Floats, lines: Floats | None = None) -> Floats:
        """Return the values that an average is of. For a relative line, ``y`` must be everyone."""
        argument: Floats | float = self.argument if lines is None else lines
        if self.relative:
            argument = self.argument * of_sorted("quantile", 0.5, y, weights)[:, None]
        return unit_values(self.kind, argument, y)

    def evaluate(self, y: Floats, weights: Floats, lines: Floats | None = None) -> Floats:
        """Evaluate on each row of ``y``, which has one column a unit."""
        if self.kind in AVERAGES:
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


MEAN = Target("mean", "mean")
MEDIAN = Target("median", "quantile", 0.5)
