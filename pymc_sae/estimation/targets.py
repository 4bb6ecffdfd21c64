"""What can be estimated: the named targets, the indicators and a user's functions."""

import re
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.text import counted, listing, probability, quoted, suggestion
from pymc_sae.errors import DataError

NAMED = ("theta", "geometric_mean", "mean", "total")
EXCESS = "excess"  # over a line; the verdict asks for it
AVERAGES = ("mean", "poverty_rate", "poverty_gap", EXCESS)  # weighted means of one value a unit


def unit_values(kind: str, line: float, y: Floats) -> Floats:
    """Give the values whose weighted mean is the target."""
    if kind == "poverty_rate":
        return (y < line).astype(float)
    if kind == EXCESS:
        return np.maximum(y - line, 0)
    return np.maximum(1 - y / line, 0) if kind == "poverty_gap" else y


def _of_sorted(kind: str, q: float, y: Floats, weights: Floats) -> Floats:
    if np.ptp(weights) == 0:
        y, weights = np.sort(y, axis=-1), np.ones((1, len(weights)))
    else:
        order = np.argsort(y, axis=-1)
        y, weights = np.take_along_axis(y, order, axis=-1), weights[order]
    below = np.cumsum(weights, axis=-1)
    mass = below[:, -1:]
    if kind == "gini":
        with np.errstate(invalid="ignore", divide="ignore"):
            shares = weights * y
            return (shares * ((2 * below - weights) / mass - 1)).sum(axis=-1) / shares.sum(axis=-1)
    ends = ((below < q * mass * (1 + slack)).sum(axis=-1) for slack in (-1e-12, 1e-12))
    low, high = (y[np.arange(len(y)), np.minimum(end, y.shape[1] - 1)] for end in ends)
    return (low + high) / 2


@dataclass(frozen=True, repr=False)
class Indicator:
    """A function of a population's values. Make one with `poverty_rate`, `gini` and the like."""

    _kind: str
    _argument: float = 0.0

    def __call__(self, y: ArrayLike, weights: ArrayLike | None = None) -> float:
        """Evaluate the indicator on known values.

        Parameters
        ----------
        y : array-like
            The values.
        weights : array-like, optional
            Their weights; equal by default.

        Returns
        -------
        float
            The indicator.
        """
        values = np.asarray(y, dtype=float)
        mass = np.ones(len(values)) if weights is None else np.asarray(weights, dtype=float)
        if values.ndim != 1 or mass.shape != values.shape or not values.size:
            raise DataError(f"{self!r} needs a list of values, and as many weights if any.")
        if gaps := int((~np.isfinite(values) | ~np.isfinite(mass)).sum()):
            raise DataError(
                f"{self!r} got a missing or infinite value or weight in {counted(gaps, 'row')}. "
                "Drop or fill them."
            )
        if self._kind == "gini" and not values @ mass > 0:
            raise DataError("A Gini coefficient needs values whose mean is above 0.")
        return float(Target(repr(self), self._kind, self._argument).evaluate(values[None], mass)[0])

    def __repr__(self) -> str:
        return (
            "gini"
            if self._kind == "gini"
            else f"{self._kind}({self._argument!r})".replace(".0)", ")")
        )


def _line(line: Any) -> float:
    if isinstance(line, bool) or not isinstance(line, Real) or not np.isfinite(float(line)):
        raise DataError(f"The poverty line must be a finite number, not {quoted(line)}.")
    return float(line)


def poverty_rate(line: float) -> Indicator:
    """Make the share of the population strictly below a line.

    Parameters
    ----------
    line : float
        The poverty line, on the response's original scale.

    Returns
    -------
    Indicator
        To pass as ``target``.
    """
    return Indicator("poverty_rate", _line(line))


def poverty_gap(line: float) -> Indicator:
    """Make the mean of ``max(0, 1 - y / line)``: the shortfall, with the non-poor counted as 0.

    Parameters
    ----------
    line : float
        The poverty line, on the response's original scale. It must be positive.

    Returns
    -------
    Indicator
        To pass as ``target``.
    """
    if _line(line) <= 0:
        raise DataError(f"The poverty gap needs a positive line, not {quoted(line)}.")
    return Indicator("poverty_gap", float(line))


def gini() -> Indicator:
    """Make the Gini coefficient: the mean absolute difference over twice the mean.

    Returns
    -------
    Indicator
        To pass as ``target``.
    """
    return Indicator("gini")


def quantile(q: float) -> Indicator:
    """Make a weighted quantile: the inverse distribution function, averaged where it jumps.

    Parameters
    ----------
    q : float
        Between 0 and 1; 0.5 gives the median.

    Returns
    -------
    Indicator
        To pass as ``target``.
    """
    return Indicator("quantile", probability("q", q))


@dataclass(frozen=True)
class Target:
    """Any target, checked."""

    name: str
    kind: str  # one of NAMED, an indicator's, or "function"
    argument: float = 0.0
    function: Callable[[Floats, Floats], float] | None = None

    @property
    def definition(self) -> str:
        """The text that `as_target` reads as this target, whatever the user named it."""
        return self.kind if self.kind in NAMED else repr(Indicator(self.kind, self.argument))

    @property
    def adds_up(self) -> bool:
        """Whether a region's value follows from its areas' values."""
        return self.kind in ("theta", "total", *AVERAGES)

    @property
    def predicts_units(self) -> bool:
        """Whether it is a function of the population's units, errors and all."""
        return self.kind not in ("theta", "geometric_mean")

    @property
    def has_tail(self) -> bool:
        """Whether a few huge values can drive it."""
        return self.kind in ("mean", "total", "gini", "function")

    def bounds(self, least: float) -> tuple[float, float]:
        """Give the range of one area's value, when the response is at least ``least``."""
        if self.kind in ("poverty_rate", "poverty_gap"):
            return 0.0, 1.0 if self.kind == "poverty_rate" or least >= 0 else np.inf
        if self.kind == "theta" or (self.kind == "total" and least):
            return -np.inf, np.inf
        return least + 0.0, np.inf

    def evaluate(self, y: Floats, weights: Floats) -> Floats:
        """Evaluate on each row of ``y``, which has one column a unit."""
        if self.kind in AVERAGES:
            return unit_values(self.kind, self.argument, y) @ weights / weights.sum()
        if self.function is None:
            return _of_sorted(self.kind, self.argument, y, weights)
        # Copies, since a function may sort its arguments in place.
        results = [self.function(row.copy(), weights.copy()) for row in y]
        if odd := [x for x in results if np.ndim(x) or np.asarray(x).dtype.kind not in "biuf"]:
            raise DataError(
                f"The target {quoted(self.name)} must return one number, not {quoted(odd[0])}."
            )
        return np.array(results, dtype=float)


_WITH_ARGUMENT = {"poverty_rate": poverty_rate, "poverty_gap": poverty_gap, "quantile": quantile}


def _from_text(text: str) -> Target:
    if text in NAMED:
        return Target(text, text)
    if text in ("gini", "gini()"):
        return as_target(gini())
    call = re.fullmatch(r"(\w+)\(\s*([-+]?(?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*\)", text)
    if call and call[1] in _WITH_ARGUMENT:
        return as_target(_WITH_ARGUMENT[call[1]](float(call[2])))
    known = [*NAMED, "gini", "poverty_rate(LINE)", "poverty_gap(LINE)", "quantile(Q)"]
    raise DataError(
        f"There is no target {quoted(text)}.{suggestion(text, known)} The targets are "
        f"{listing(known, 10, quote=False)}, and any function f(y, weights)."
    )


def as_target(target: Any) -> Target:
    """Check one target."""
    if isinstance(target, str):
        return _from_text(target)
    if isinstance(target, Indicator):
        return Target(repr(target), target._kind, target._argument)  # noqa: SLF001
    if any(target is maker for maker in (gini, *_WITH_ARGUMENT.values())):
        raise DataError(f"Call {target.__name__}(...) to make the indicator, and pass the result.")
    if not callable(target):
        raise DataError(
            "target must be a name, an indicator or a function f(y, weights), not "
            f"{quoted(target)}."
        )
    return Target(getattr(target, "__name__", "function").strip("<>"), "function", function=target)


def as_targets(targets: Any) -> tuple[list[Target], bool]:
    """Check a target, a list of them or a dict of them; also tell whether there were several."""
    if isinstance(targets, Mapping):
        named = ((str(name), as_target(target)) for name, target in targets.items())
        checked = [Target(name, t.kind, t.argument, t.function) for name, t in named]
    elif isinstance(targets, list | tuple):
        checked = [as_target(target) for target in targets]
    else:
        return [as_target(targets)], False
    names = [target.name for target in checked]
    if not names or len(set(names)) < len(names):
        raise DataError(
            f"The targets need distinct names, but have [{listing(names)}]. Name them in a dict."
        )
    return checked, True
