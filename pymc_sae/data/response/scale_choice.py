"""Choosing a Box-Cox power and shift, and which covariates to log, by restricted likelihood.

The likelihood is that of a normal nested-error model, with the transform's Jacobian. Wild values
are left out of it, since they would decide the scale.
"""

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import Bools, Floats, Ints, sum_by
from pymc_sae.constants.response import (
    BOX_COX_POWERS,
    BOX_COX_SHIFT_SHARES,
    COVARIATE_LOG_SWEEPS,
    SCALE_CLEAR_GAIN,
    SCALE_MOST_ROWS,
    SCALE_ROUNDS,
    VARIANCE_RATIOS,
    WILD_RESIDUAL_QUANTILE,
    WILD_RESIDUAL_SDS,
)
from pymc_sae.data.regression.basis import centring
from pymc_sae.data.regression.robust import robust_sd, winsorised
from pymc_sae.formulas.response import Response

_RIDGE = 1e-6  # lets any design be solved
# An exact fit must still have a positive sum of squares, since its log is taken.
_RELATIVE_FLOOR = 1e-12
_TINY = 1e-300


@dataclass(frozen=True)
class Scale:
    """What was chosen, with the figures behind it."""

    response: Response
    logged: Bools  # which of the covariates on offer
    gain: float  # in log likelihood, over the response as it stands
    wild: int  # rows that had no say


def _candidates(column: str, raw: Floats, least: float) -> list[Response]:
    """List the transforms, the simplest first."""
    candidates = [Response(column)]
    typical_value = float(np.mean(winsorised(raw) - min(least, 0)))
    if not typical_value > 0:
        return candidates
    shifts = [max(-least, 0) + share * typical_value for share in BOX_COX_SHIFT_SHARES]
    if least > 0:
        shifts.insert(0, 0.0)
    for shift in shifts:
        for power in BOX_COX_POWERS:
            candidates.append(Response(column, "log" if power == 0 else "boxcox", shift, power))
    return candidates


def _transformed(response: Response, raw: Floats) -> Floats:
    """Transform so that the Jacobians multiply to 1, which lets sums of squares be compared."""
    if response.kind == "identity":
        return raw - raw.mean()
    shifted = raw + response.shift
    geometric_mean = np.exp(np.log(shifted).mean())
    values = geometric_mean * special.boxcox(shifted / geometric_mean, response.power)
    return values - values.mean()


class _GeneralisedFit(NamedTuple):
    """Generalised least squares for every response, at one variance ratio."""

    gram: Floats
    slopes: Floats  # (column, response)
    residual_squares: Floats  # by response


class _RestrictedLikelihood:
    """The restricted likelihood of any response column on any of the covariates."""

    def __init__(self, x: Floats, responses: Floats, area: Ints) -> None:
        self._n, self._q = x.shape
        area = np.unique(area, return_inverse=True)[1]
        area_sizes = np.bincount(area)
        columns = np.column_stack([x, responses])
        area_means = sum_by(area, columns, len(area_sizes)) / area_sizes[:, None]
        within = columns - area_means[area]
        # By (ratio, area): 1 less the shrinkage factor, which is the weight left on an area's mean.
        self._between_weights = 1 / (1 + np.array(VARIANCE_RATIOS)[:, None] * area_sizes)
        self._cross_products = [
            within.T @ within + (area_means.T * area_sizes * weights) @ area_means
            for weights in self._between_weights
        ]

    def _fit(self, ratio_index: int, columns: Ints) -> _GeneralisedFit:
        cross_products = self._cross_products[ratio_index]
        gram = cross_products[np.ix_(columns, columns)] + _RIDGE * np.eye(len(columns))
        with_responses = cross_products[columns, self._q :]
        slopes = np.linalg.solve(gram, with_responses)
        total_squares = np.diag(cross_products)[self._q :]
        residual_squares = total_squares - (with_responses * slopes).sum(axis=0)
        floor = _RELATIVE_FLOOR * total_squares + _TINY
        return _GeneralisedFit(gram, slopes, np.maximum(residual_squares, floor))

    def log_likelihoods(self, columns: Ints) -> Floats:
        """Return the log likelihood by (variance ratio, response), up to a constant."""
        df = max(self._n - len(columns), 1)
        by_ratio = []
        for ratio_index, weights in enumerate(self._between_weights):
            fit = self._fit(ratio_index, columns)
            log_determinants = np.log(weights).sum() - np.linalg.slogdet(fit.gram)[1]
            by_ratio.append(log_determinants - df * np.log(fit.residual_squares))
        return 0.5 * np.array(by_ratio)

    def residuals(self, columns: Ints, response: int, x: Floats, y: Floats, area: Ints) -> Floats:
        """Return any rows' residuals from the fitted regression, less their areas' effects."""
        ratio_index = int(self.log_likelihoods(columns)[:, response].argmax())
        slopes = self._fit(ratio_index, columns).slopes[:, response]
        residuals = y - x[:, columns] @ slopes
        residuals -= np.median(residuals)
        area_totals = np.bincount(area, winsorised(residuals))
        area_effects = area_totals / (np.bincount(area) + 1 / VARIANCE_RATIOS[ratio_index])
        return residuals - area_effects[area]


def _best_columns(likelihood: _RestrictedLikelihood, q: int, loggable: Ints) -> Ints:
    """Choose each loggable covariate's form: its log, unless it fits clearly better as it is.

    Returns positions among the ``q`` plain columns followed by the logs.
    """
    columns = np.arange(q)
    columns[loggable] = q + np.arange(len(loggable))
    current = likelihood.log_likelihoods(columns).max()
    for _ in range(COVARIATE_LOG_SWEEPS):
        for log_position, plain_position in enumerate(loggable, start=q):
            proposal = columns.copy()
            if columns[plain_position] == log_position:
                proposal[plain_position] = plain_position
                needed_gain = SCALE_CLEAR_GAIN
            else:
                proposal[plain_position] = log_position
                needed_gain = -SCALE_CLEAR_GAIN
            proposed = likelihood.log_likelihoods(proposal).max()
            if proposed - current > needed_gain:
                columns = proposal
                current = proposed
    return columns


def _best_response(likelihood: _RestrictedLikelihood, columns: Ints) -> tuple[int, float]:
    """Return the best response if it clearly beats the first, else the first; and the gain."""
    log_likelihoods = likelihood.log_likelihoods(columns).max(axis=0)
    gain = float(log_likelihoods.max() - log_likelihoods[0])
    best = int(log_likelihoods.argmax()) if gain > SCALE_CLEAR_GAIN else 0
    return best, gain


def _are_tame(residuals: Floats) -> Bools:
    """Flag the residuals that are not wild."""
    sizes = np.abs(residuals)
    outer_quantile = np.quantile(sizes, WILD_RESIDUAL_QUANTILE, method="lower")
    return sizes <= max(WILD_RESIDUAL_SDS * robust_sd(residuals), outer_quantile)


def choose_scale(
    given: Response | str,
    raw: Floats,
    x: Floats,
    area: Ints,
    *,
    least: float,
    logs: dict[int, Floats] | None = None,
) -> Scale:
    """Choose a transform for the named column, unless one is given, and among ``logs``.

    ``logs`` holds the logged form of some columns of ``x``. The transform will take any value
    above ``least``.
    """
    logs = logs or {}
    least = float(least)
    q = x.shape[1]
    loggable = np.array(list(logs), dtype=int)
    # Sorted before they are thinned, so that the table's order does not matter.
    stride = len(raw) // SCALE_MOST_ROWS + 1
    rows = np.lexsort((*x.T, raw, area))[::stride]
    raw = np.maximum(raw[rows], least)
    area = area[rows]
    x_with_logs = centring(np.column_stack([x, *logs.values()])[rows])[0]
    has_intercept = x_with_logs[:, 0].std() == 0
    candidates = [given] if isinstance(given, Response) else _candidates(given, raw, least)

    is_used = np.ones(len(raw), bool)
    for _ in range(SCALE_ROUNDS):
        responses = np.column_stack(
            [_transformed(candidate, raw[is_used]) for candidate in candidates]
        )
        responses /= responses[:, 0].std() or 1
        design = x_with_logs[is_used]
        if not has_intercept:
            design = centring(design)[0]
        likelihood = _RestrictedLikelihood(design, responses, area[is_used])
        columns = _best_columns(likelihood, q, loggable)
        best, gain = _best_response(likelihood, columns)

        # Every row is judged again, in the units in which the rows in use were fitted.
        with np.errstate(divide="ignore"):
            y = candidates[best].forward(raw)
        y = (y - y[is_used].mean()) * responses[:, best].std() / (y[is_used].std() or 1)
        is_tame = _are_tame(likelihood.residuals(columns, best, x_with_logs, y, area))
        if (is_tame == is_used).all():
            break
        is_used = is_tame
    return Scale(candidates[best], columns[loggable] >= q, gain, int((~is_used).sum()))


def chosen_response(column: str, raw: Floats, x: Floats, area_rank: Ints) -> Response:
    """Choose the power and the shift of ``boxcox(y)``.

    Areas are given by their labels' ranks, so that the table's order does not matter.
    """
    scale = choose_scale(column, raw, x, area_rank, least=raw.min())
    return replace(scale.response, chosen=True)
