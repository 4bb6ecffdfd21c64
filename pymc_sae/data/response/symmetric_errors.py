"""Each unit's error from a robust regression, on a scale where the errors are about symmetric.

The scale is found here and is not the model's, since area means leave a model no choice of scale.
"""

from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy import special, stats

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae.constants.response import (
    AREA_SHRINKAGE_UNITS,
    HUBER_LIMIT,
    HUBER_ROUNDS,
    LEAST_ERROR_SD_SHARE,
    LOGGED_COVARIATE_SKEWNESS,
    SYMMETRY_CLEAR_GAIN,
    SYMMETRY_MOST_ROWS,
    SYMMETRY_OUTER_SHARE,
    SYMMETRY_POWERS,
    SYMMETRY_SHIFT_SHARES,
    UNUSUAL_GROUP_SDS,
)
from pymc_sae.data.regression.basis import centring
from pymc_sae.data.regression.robust import robust_sd, winsorised

_RIDGE = 1e-6  # lets any design be solved
_TINY = 1e-300  # keeps a divisor, or the argument of a log, above 0


class UnitErrors(NamedTuple):
    """The units' errors, in robust SDs."""

    symmetric: Floats
    original: Floats  # how far each would take a typical unit, in the response's units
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
    clipped = winsorised(values)
    candidates = [_Modulus(float(np.median(clipped)), robust_sd(values), 1.0)]
    # A smaller shift would only stretch the step from a heap at the origin to the next value.
    resolution = float(np.diff(np.unique(values)).min())
    for origin in dict.fromkeys([0.0, float(clipped.min()), float(clipped.max())]):
        mean_distance = float(np.abs(clipped - origin).mean())
        shifts = [max(share * mean_distance, resolution) for share in SYMMETRY_SHIFT_SHARES]
        for shift in dict.fromkeys(shifts):
            candidates += [_Modulus(origin, shift, power) for power in SYMMETRY_POWERS]
    return candidates


def _pilot_design(x: Floats) -> Floats:
    """Return an intercept, the columns, and logs of skewed ones, which a log scale may need."""
    columns = [np.ones(len(x))]
    for column in x.T:
        if np.ptp(column) == 0:
            continue
        columns.append(column)
        is_amount = column.min() >= 0 and len(np.unique(column)) > 2
        if is_amount and stats.skew(column / column.max()) > LOGGED_COVARIATE_SKEWNESS:
            columns.append(np.log(column + column[column > 0].min()))
    return centring(np.column_stack(columns))[0]


def _fitted(design: Floats, y: Floats, weights: Floats) -> Floats:
    """Return weighted least squares' fitted values, with just enough ridge for any design."""
    weighted = design.T * weights
    gram = weighted @ design + _RIDGE * np.eye(design.shape[1])
    return design @ np.linalg.solve(gram, weighted @ y)


def _symmetric_scale(values: Floats, design: Floats, rows: Ints) -> tuple[_Modulus, float]:
    """Choose the scale on which Laplace errors are likeliest in some rows, with that likelihood."""
    candidates = _candidates(values)
    values = values[rows]
    design = design[rows]
    responses = np.column_stack([scale.forward(values) for scale in candidates])
    responses -= responses.mean(axis=0)
    residuals = responses - _fitted(design, responses, np.ones(len(values)))
    mean_deviations = np.abs(residuals - np.median(residuals, axis=0)).mean(axis=0)
    log_jacobians = np.array([scale.log_jacobian(values).sum() for scale in candidates])
    log_likelihoods = log_jacobians - len(values) * np.log(mean_deviations + _TINY)
    is_near_best = log_likelihoods >= log_likelihoods.max() - SYMMETRY_CLEAR_GAIN
    simplest = int(is_near_best.argmax())  # the first that is
    return candidates[simplest], float(log_likelihoods.max())


def _scale_and_signs(values: Floats, design: Floats) -> tuple[_Modulus, Floats]:
    """Choose a scale for the values, or for their sizes if the sign is a matter apart.

    That is so for firms' profits, where a large firm's loss is as ordinary as its gain.
    """
    levels = [SYMMETRY_OUTER_SHARE, 1 - SYMMETRY_OUTER_SHARE]
    low, high = np.quantile(values, levels, method="nearest")
    rows = np.flatnonzero((low <= values) & (values <= high))
    stride = len(rows) // SYMMETRY_MOST_ROWS + 1
    rows = rows[::stride]
    scale, log_likelihood = _symmetric_scale(values, design, rows)
    if low < 0 < high and np.ptp(np.abs(values)) > 0:
        size_scale, size_log_likelihood = _symmetric_scale(np.abs(values), design, rows)
        negative_share = (values[rows] < 0).mean()
        sign_entropy = special.entr(negative_share) + special.entr(1 - negative_share)
        sign_log_likelihood = -len(rows) * sign_entropy  # of independent Bernoulli signs
        if size_log_likelihood + sign_log_likelihood > log_likelihood + SYMMETRY_CLEAR_GAIN:
            return size_scale, np.where(values < 0, -1.0, 1.0)
    return scale, np.ones(len(values))


def _huber_residuals(design: Floats, y: Floats) -> Floats:
    """Return the residuals of Huber's regression, by reweighted least squares, with median 0."""
    y = y - np.median(y)
    weights = np.ones(len(y))
    for _ in range(HUBER_ROUNDS):
        residuals = y - _fitted(design, y, weights)
        limit = HUBER_LIMIT * robust_sd(residuals) + _TINY
        weights = limit / np.maximum(np.abs(residuals), limit)
    return residuals - np.median(residuals)


def _less_area_effects(residuals: Floats, area: Ints) -> Floats:
    """Subtract each area's shrunken mean of the clipped residuals."""
    limit = HUBER_LIMIT * robust_sd(residuals)
    totals = np.bincount(area, np.clip(residuals, -limit, limit))
    area_effects = totals / (np.bincount(area) + AREA_SHRINKAGE_UNITS)
    return residuals - area_effects[area]


def _majority_errors(errors: Floats, group: Ints) -> Floats:
    """Return for each unit the error that over half of its group reach, or 0 if it is alone."""
    by_group = pd.Series(errors).groupby(group)
    positive = by_group.quantile(0.5, interpolation="lower").clip(lower=0)
    negative = by_group.quantile(0.5, interpolation="higher").clip(upper=0)
    return (positive + negative).where(by_group.size() > 1, 0.0).loc[group].to_numpy()


def _less_unusual_groups(errors: Floats, rows: Ints, group: Ints) -> Floats:
    """Subtract from the errors of ``rows`` any large error that most of their group share."""
    all_errors = np.zeros(len(group))
    all_errors[rows] = errors
    shared = _majority_errors(all_errors, group)[rows]
    return errors - np.where(np.abs(shared) > UNUSUAL_GROUP_SDS, shared, 0.0)


def symmetric_errors(
    values: Floats, x: Floats, area: Ints, cluster: Ints | None, rows: Ints
) -> UnitErrors:
    """Return the errors of some rows, less what their areas or clusters share.

    Those rows' values must vary. The other rows count as having no error.
    """
    values = values[rows]
    design = _pilot_design(x[rows])
    scale, signs = _scale_and_signs(values, design)
    y = scale.forward(signs * values)
    residuals = _less_area_effects(_huber_residuals(design, y), area[rows])
    sd = max(robust_sd(residuals), LEAST_ERROR_SD_SHARE * robust_sd(y))
    errors = (residuals - np.median(residuals)) / sd
    errors = _less_unusual_groups(errors, rows, area)
    if cluster is not None:
        errors = _less_unusual_groups(errors, rows, cluster)

    sd_below, typical, sd_above = scale.inverse(np.median(y) + np.array([-sd, 0, sd]))
    original_sd = (sd_above - sd_below) / 2
    with np.errstate(over="ignore"):
        departures = scale.inverse(np.median(y) + sd * errors) - typical
        expected = signs * scale.inverse(y - sd * errors)
    return UnitErrors(errors, departures / original_sd, expected)
