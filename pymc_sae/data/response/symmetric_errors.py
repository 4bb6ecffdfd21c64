"""Each unit's error from a robust regression, on a scale where the errors are about symmetric.

The scale is found here and is not the model's, since area means leave a model no choice of scale.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae.data.regression.basis import centring
from pymc_sae.data.regression.robust import robust_sd, winsorised

_POWERS = (0.0, 0.25, 0.5)
_SHIFTS = (0.001, 0.03, 0.1, 0.3, 1.0)  # of the values' mean distance from the origin
_OUTER_SHARE = 0.02  # at each end of the values: these may be mistakes, so they choose no scale
_MOST_CHOOSING_ROWS = 5000  # enough to tell scales this far apart
_CLEAR_GAIN = 2.0  # in log likelihood: what a scale must earn over a simpler one
_HUBER_LIMIT = 2.0  # robust SDs, beyond which an error's influence stops growing
_HUBER_ROUNDS = 15
_SHRINKING_UNITS = 4  # an area's mean error counts against so many units that average 0
_UNUSUAL_GROUP = 3.0  # robust SDs: a group whose units agree on so large an error is itself unusual


class Errors(NamedTuple):
    """The units' errors, in robust SDs."""

    symmetric: Floats
    original: Floats  # how far each would take a typical unit, on the response's own scale
    expected: Floats  # the response that would have no error


class _Modulus(NamedTuple):
    """John and Draper's (1980) transform: a Box-Cox power on each side of an origin."""

    origin: float
    shift: float
    power: float

    def forward(self, values: Floats) -> Floats:
        distance = values - self.origin
        return np.sign(distance) * special.boxcox1p(np.abs(distance) / self.shift, self.power)

    def inverse(self, y: Floats) -> Floats:
        return self.origin + np.sign(y) * self.shift * special.inv_boxcox1p(np.abs(y), self.power)

    def log_jacobian(self, values: Floats) -> Floats:
        distance = np.abs(values - self.origin)
        return (self.power - 1) * np.log1p(distance / self.shift) - np.log(self.shift)


def _candidates(values: Floats) -> list[_Modulus]:
    """List the simplest first: the identity, scales for amounts, and those for any skew."""
    tame = winsorised(values)
    candidates = [_Modulus(float(np.median(tame)), robust_sd(values), 1.0)]
    # A smaller shift would only stretch the step from a heap at the origin to the next value.
    resolution = float(np.diff(np.unique(values)).min())
    for origin in dict.fromkeys([0.0, float(tame.min()), float(tame.max())]):
        typical = float(np.abs(tame - origin).mean())
        shifts = dict.fromkeys(max(share * typical, resolution) for share in _SHIFTS)
        candidates += [_Modulus(origin, shift, power) for shift in shifts for power in _POWERS]
    return candidates


def _pilot_design(x: Floats) -> Floats:
    """Give an intercept, the columns, and the logs of skewed ones, which a log scale may need."""
    columns = [np.ones(len(x))]
    for column in x.T:
        if np.ptp(column) == 0:
            continue
        columns.append(column)
        is_amount = column.min() >= 0 and len(np.unique(column)) > 2
        if is_amount and stats.skew(column / column.max()) > 1:
            columns.append(np.log(column + column[column > 0].min()))
    return centring(np.column_stack(columns))[0]


def _fitted(design: Floats, y: Floats, weights: Floats) -> Floats:
    """Give weighted least squares' fitted values, with just enough ridge for any design."""
    weighted = design.T * weights
    gram = weighted @ design + 1e-6 * np.eye(design.shape[1])
    return design @ np.linalg.solve(gram, weighted @ y)


def _symmetric_scale(values: Floats, design: Floats, rows: Ints) -> tuple[_Modulus, float]:
    """Choose the scale on which Laplace errors are likeliest in some rows, with that likelihood."""
    candidates = _candidates(values)
    values, design = values[rows], design[rows]
    responses = np.column_stack([scale.forward(values) for scale in candidates])
    responses -= responses.mean(axis=0)
    residuals = responses - _fitted(design, responses, np.ones(len(values)))
    mean_deviations = np.abs(residuals - np.median(residuals, axis=0)).mean(axis=0)
    jacobians = np.array([scale.log_jacobian(values).sum() for scale in candidates])
    log_likelihoods = jacobians - len(values) * np.log(mean_deviations + 1e-300)
    is_near_best = log_likelihoods >= log_likelihoods.max() - _CLEAR_GAIN
    return candidates[int(is_near_best.argmax())], float(log_likelihoods.max())


def _scale_and_signs(values: Floats, design: Floats) -> tuple[_Modulus, Floats]:
    """Choose a scale for the values, or for their sizes if the sign is a matter apart.

    That is so for firms' profits, where a large firm's loss is as ordinary as its gain.
    """
    low, high = np.quantile(values, [_OUTER_SHARE, 1 - _OUTER_SHARE], method="nearest")
    rows = np.flatnonzero((low <= values) & (values <= high))
    rows = rows[:: len(rows) // _MOST_CHOOSING_ROWS + 1]
    scale, log_likelihood = _symmetric_scale(values, design, rows)
    if low < 0 < high and np.ptp(np.abs(values)) > 0:
        of_sizes, log_likelihood_of_sizes = _symmetric_scale(np.abs(values), design, rows)
        negative = (values[rows] < 0).mean()
        of_signs = -len(rows) * (special.entr(negative) + special.entr(1 - negative))
        if log_likelihood_of_sizes + of_signs > log_likelihood + _CLEAR_GAIN:
            return of_sizes, np.where(values < 0, -1.0, 1.0)
    return scale, np.ones(len(values))


def _huber_residuals(design: Floats, y: Floats) -> Floats:
    y = y - np.median(y)
    weights = np.ones(len(y))
    for _ in range(_HUBER_ROUNDS):
        residuals = y - _fitted(design, y, weights)
        limit = _HUBER_LIMIT * robust_sd(residuals) + 1e-300
        weights = limit / np.maximum(np.abs(residuals), limit)
    return residuals - np.median(residuals)


def _agreed_errors(errors: Floats, group: Ints) -> Floats:
    """Give each unit the error that over half of its group reach, or 0 if it is alone."""
    by_group = pd.Series(errors).groupby(group)
    above = by_group.quantile(0.5, interpolation="lower").clip(lower=0)
    below = by_group.quantile(0.5, interpolation="higher").clip(upper=0)
    return (above + below).where(by_group.size() > 1, 0.0).loc[group].to_numpy()


def _within_areas(residuals: Floats, area: Ints) -> Floats:
    reach = _HUBER_LIMIT * robust_sd(residuals)
    totals = np.bincount(area, np.clip(residuals, -reach, reach))
    area_effects = totals / (np.bincount(area) + _SHRINKING_UNITS)
    return residuals - area_effects[area]


def symmetric_errors(
    values: Floats, x: Floats, area: Ints, cluster: Ints | None, rows: Ints
) -> Errors:
    """Give the errors of some rows, less what their areas or clusters share.

    Those rows' values must vary. The other rows count as having no error.
    """
    values, design = values[rows], _pilot_design(x[rows])
    scale, signs = _scale_and_signs(values, design)
    y = scale.forward(signs * values)
    residuals = _within_areas(_huber_residuals(design, y), area[rows])
    # Covariates that fix most responses exactly must not make every other error infinite.
    sd = max(robust_sd(residuals), 0.01 * robust_sd(y))
    errors = (residuals - np.median(residuals)) / sd
    for group in [area] if cluster is None else [area, cluster]:
        of_everyone = np.zeros(len(group))
        of_everyone[rows] = errors
        agreed = _agreed_errors(of_everyone, group)[rows]
        errors = errors - np.where(np.abs(agreed) > _UNUSUAL_GROUP, agreed, 0.0)

    below, typical, above = scale.inverse(np.median(y) + np.array([-sd, 0, sd]))
    with np.errstate(over="ignore"):
        departures = scale.inverse(np.median(y) + sd * errors) - typical
        expected = signs * scale.inverse(y - sd * errors)
    return Errors(errors, departures / ((above - below) / 2), expected)
