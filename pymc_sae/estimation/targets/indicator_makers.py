"""The indicators that users make, and pass as targets."""

from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from pymc_sae._runtime.arguments import probability
from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.present.text import counted, quoted
from pymc_sae.constants.publication import LARGEST_ATKINSON_EPSILON, LARGEST_MEDIAN_SHARE
from pymc_sae.errors import DataError
from pymc_sae.estimation.targets.measures import PER_EXPOSURE, SHARE
from pymc_sae.estimation.targets.shares import Selection, is_any_of
from pymc_sae.estimation.targets.target import Target


@dataclass(frozen=True, repr=False)
class MedianLine:
    """A poverty line that is a share of the population's median. Made by `of_median`."""

    share: float

    def __repr__(self) -> str:
        return f"of_median({self.share:g})"


@dataclass(frozen=True, repr=False)
class Indicator:
    """A function of a population's values. Make one with `poverty_rate`, `gini` and the like."""

    _kind: str
    _argument: float = 0.0
    _line_column: str | None = None
    _relative: bool = False
    _selection: Selection | None = None
    _is_optional: bool = field(default=False, compare=False)

    def __call__(
        self, y: ArrayLike, weights: ArrayLike | None = None, *, exposure: ArrayLike | None = None
    ) -> float:
        """Evaluate the indicator on known values.

        Parameters
        ----------
        y : array-like
            The values. For a `share` they may be words.
        weights : array-like, optional
            Their weights; equal by default.
        exposure : array-like, optional
            Their exposures, which `per_exposure` needs.

        Returns
        -------
        float
            The indicator.
        """
        if self._selection is not None and np.ndim(y) == 1 and np.size(y):
            values = is_any_of(y, self._selection.values).astype(float)
        else:
            values = np.asarray(y, dtype=float)
        weights = np.ones(len(values)) if weights is None else np.asarray(weights, dtype=float)
        if self._line_column is not None:
            raise DataError(
                f"{self!r} reads its line from a table, so it needs estimates or direct."
            )
        if values.ndim != 1 or weights.shape != values.shape or not values.size:
            raise DataError(f"{self!r} needs a list of values, and as many weights if any.")
        n_invalid = int((~np.isfinite(values) | ~np.isfinite(weights)).sum())
        if n_invalid:
            raise DataError(
                f"{self!r} got a missing or infinite value or weight in "
                f"{counted(n_invalid, 'row')}. Drop or fill them."
            )
        if self._kind in (SHARE, PER_EXPOSURE):
            denominator = self._denominators(y, exposure) @ weights
            if not denominator > 0:
                raise DataError(f"{self!r} is not defined for these values: its denominator is 0.")
            return float(values @ weights / denominator)
        if self._kind == "gini" and not values @ weights > 0:
            raise DataError("A Gini coefficient needs values whose mean is above 0.")
        result = float(target_of(self).evaluate(values[None], weights)[0])
        if not np.isfinite(result):
            raise DataError(f"{self!r} is not defined for these values. It needs positive ones.")
        return result

    def _denominators(self, y: Any, exposure: ArrayLike | None) -> Floats:
        """Return what each of some known units adds to a share's or a rate's denominator."""
        if self._selection is not None:
            among = self._selection.among
            if among is None:
                return np.ones(len(y))
            is_among = is_any_of(y, among)
            if (is_any_of(y, self._selection.values) & ~is_among).any():
                raise DataError(f"In {self!r} the value must lie within among. Add it there.")
            return is_among.astype(float)
        exposures = np.asarray(np.nan if exposure is None else exposure, dtype=float)
        if exposures.shape != np.shape(y) or not (np.isfinite(exposures) & (exposures >= 0)).all():
            raise DataError(f"{self!r} needs exposure=, with a number from 0 up for each value.")
        return exposures

    def __repr__(self) -> str:
        return target_of(self).name


def target_of(indicator: Indicator) -> Target:
    """Return the target that an indicator stands for."""
    target = Target(
        "",
        indicator._kind,
        indicator._argument,
        line_column=indicator._line_column,
        relative=indicator._relative,
        selection=indicator._selection,
        is_optional=indicator._is_optional,
    )
    return replace(target, name=target.definition)


def _is_number(value: Any) -> bool:
    return (
        isinstance(value, Real) and not isinstance(value, bool) and bool(np.isfinite(float(value)))
    )


def _poverty(kind: str, line: Any) -> Indicator:
    """Check a poverty line, and return the poverty measure of this kind."""
    if isinstance(line, MedianLine):
        return Indicator(kind, line.share, _relative=True)
    # A number in quotes is a slip, and not a column's name.
    if isinstance(line, str) and line.strip(" +-.,0123456789"):
        return Indicator(kind, _line_column=line)
    if not _is_number(line):
        raise DataError(
            "The poverty line must be a finite number, a column's name or of_median(...), not "
            f"{quoted(line)}."
        )
    if line <= 0 and kind != "poverty_rate":
        raise DataError(f"The {kind.replace('_', ' ')} needs a positive line, not {quoted(line)}.")
    return Indicator(kind, float(line))


def of_median(share: float = 0.6) -> MedianLine:
    """Make a poverty line that is a share of the whole population's median.

    The median is found anew in each posterior draw, so the intervals include its uncertainty.

    Parameters
    ----------
    share : float
        The European Union's at-risk-of-poverty line has 0.6.

    Returns
    -------
    MedianLine
        To pass as the ``line`` of `poverty_rate`, `poverty_gap` or `poverty_severity`.
    """
    if not _is_number(share) or not 0 < share <= LARGEST_MEDIAN_SHARE:
        raise DataError(f"of_median takes a share of the median, such as 0.6, not {quoted(share)}.")
    return MedianLine(float(share))


def poverty_rate(line: "float | str | MedianLine") -> Indicator:
    """Make the share of the population strictly below a line.

    Parameters
    ----------
    line : float, str or MedianLine
        The poverty line, on the response's original scale. It may be the name of a census column
        that holds each unit's own line, or `of_median`.

    Returns
    -------
    Indicator
        To pass as ``target``.
    """
    return _poverty("poverty_rate", line)


def poverty_gap(line: "float | str | MedianLine") -> Indicator:
    """Make the mean of ``max(0, 1 - y / line)``: the shortfall, with the non-poor counted as 0.

    Parameters
    ----------
    line : float, str or MedianLine
        The poverty line, on the response's original scale. It may be the name of a census column
        that holds each unit's own line, or `of_median`.

    Returns
    -------
    Indicator
        To pass as ``target``.
    """
    return _poverty("poverty_gap", line)


def poverty_severity(line: "float | str | MedianLine") -> Indicator:
    """Make the mean of the squared shortfall, which counts the poorest most.

    Parameters
    ----------
    line : float, str or MedianLine
        The poverty line, on the response's original scale. It may be the name of a census column
        that holds each unit's own line, or `of_median`.

    Returns
    -------
    Indicator
        To pass as ``target``.
    """
    return _poverty("poverty_severity", line)


def gini() -> Indicator:
    """Make the Gini coefficient: the mean absolute difference over twice the mean.

    Returns
    -------
    Indicator
        To pass as ``target``.
    """
    return Indicator("gini")


def quintile_share() -> Indicator:
    """Make the total of the richest fifth of the population over that of the poorest fifth.

    Returns
    -------
    Indicator
        To pass as ``target``.
    """
    return Indicator("quintile_share")


def theil() -> Indicator:
    """Make Theil's index: the mean of ``r log r``, where r is a value over the mean.

    No value may be negative.

    Returns
    -------
    Indicator
        To pass as ``target``.
    """
    return Indicator("theil")


def mean_log_deviation() -> Indicator:
    """Make the log of the mean, less the mean of the logs. Every value must be positive.

    Returns
    -------
    Indicator
        To pass as ``target``.
    """
    return Indicator("mean_log_deviation")


def atkinson(epsilon: float) -> Indicator:
    """Make Atkinson's index: the share of the mean that a society would give up for equality.

    Parameters
    ----------
    epsilon : float
        The aversion to inequality, often 0.5, 1 or 2. From 1 up, every value must be positive.

    Returns
    -------
    Indicator
        To pass as ``target``.
    """
    if not _is_number(epsilon) or not 0 < epsilon <= LARGEST_ATKINSON_EPSILON:
        raise DataError(
            f"epsilon must be above 0 and at most {LARGEST_ATKINSON_EPSILON}, such as 1, not "
            f"{quoted(epsilon)}."
        )
    return Indicator("atkinson", float(epsilon))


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


def share(value: Any, among: Any = None) -> Indicator:
    """Make the share of the population whose response has some value.

    A model gives it for categories, for a count, and for a response of two values. `direct` gives
    it for any response.

    Parameters
    ----------
    value : str, number, bool, or a list of them
        What counts. Labels are matched whatever their case and spacing, and a number that is not a
        label is taken as a code.
    among : list, optional
        The values that make up the denominator, ``value`` among them. By default, everyone. Such a
        share does not add up across areas, so it cannot be benchmarked.

    Returns
    -------
    Indicator
        To pass as ``target``.

    Examples
    --------
    >>> import pymc_sae as sae
    >>> rate = sae.indicators.share("unemployed", among=["employed", "unemployed"])
    >>> rate(["employed", "employed", "employed", "inactive", "unemployed"])
    0.25
    """
    return Indicator(SHARE, _selection=Selection.checked(value, among))


def per_exposure() -> Indicator:
    """Make a count's rate: the population's events over its exposure. It needs ``exposure=``.

    Returns
    -------
    Indicator
        To pass as ``target``.
    """
    return Indicator(PER_EXPOSURE)


def standard(line: "float | str | MedianLine | None" = None) -> dict[str, Any]:
    """Make the ten indicators that R's emdi gives by default. ``"standard"`` names them too.

    Parameters
    ----------
    line : float, str or MedianLine, optional
        The poverty line. By default it is 60% of the median.

    Returns
    -------
    dict
        To pass as ``target``. It has the mean, the poverty rate and gap, the Gini, the quintile
        share, and the 10%, 25%, 50%, 75% and 90% quantiles. A model gives those that it can, if
        its census is a table of cells.
    """
    line = of_median() if line is None else line
    indicators = {
        "poverty_rate": poverty_rate(line),
        "poverty_gap": poverty_gap(line),
        "gini": gini(),
        "quintile_share": quintile_share(),
        "quantile_10": quantile(0.1),
        "quantile_25": quantile(0.25),
        "median": quantile(0.5),
        "quantile_75": quantile(0.75),
        "quantile_90": quantile(0.9),
    }
    optional = {name: replace(made, _is_optional=True) for name, made in indicators.items()}
    return {"mean": "mean", **optional}
