"""From free numbers to the blocks' variances, and the gradient's way back."""

import math

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import VECTORISE, helper
from pymc_sae.constants.priors import SD_PRIOR_DF
from pymc_sae.models.blockwise.arrays import Coordinates

# The rows that `_log_variances` writes. Slopes are by a variance's free number.
_LOG_VARIANCE = 0
_LOG_VARIANCE_SLOPE = 1
_LOG_JACOBIAN_SLOPE = 2
VARIANCE_ROWS = 3

# The first two variances. With `Coordinates.log_share`, they are sampled as a sum and log odds.
_AREAS = _SUM = 0
_CLUSTERS = _ODDS = 1

HALF_T_POWER = (SD_PRIOR_DF + 1) / 2  # in the density of the prior on a block's SD

_inner = helper(fastmath=VECTORISE, _nrt=False, forceinline=True)


@_inner
def _softplus(t: float) -> float:
    return max(t, 0.0) + math.log1p(math.exp(-abs(t)))


@_inner
def _log_variances(coordinates: Coordinates, free: Floats, out: Floats) -> float:
    """Write the log variances and two rows of slopes; return the log Jacobian."""
    step = coordinates.step
    knee = coordinates.knee
    rate = coordinates.rate
    log_jacobian = 0.0
    for k in range(free.size):
        t = coordinates.centre[k] + step[k] * free[k]
        out[_LOG_VARIANCE, k] = t
        out[_LOG_VARIANCE_SLOPE, k] = step[k]
        out[_LOG_JACOBIAN_SLOPE, k] = 0.0
        if knee[k] > 0:
            sd_over_knee = math.expm1(rate[k] * _softplus(t))
            logistic = 1 / (1 + math.exp(-t))  # the slope of the softplus
            log_sd_slope = rate[k] * logistic * (1 + 1 / sd_over_knee)
            out[_LOG_VARIANCE, k] = 2 * math.log(knee[k] * sd_over_knee)
            out[_LOG_VARIANCE_SLOPE, k] *= 2 * log_sd_slope
            log_jacobian_by_t = 1 - logistic - rate[k] * logistic / sd_over_knee
            out[_LOG_JACOBIAN_SLOPE, k] = step[k] * log_jacobian_by_t
            log_jacobian += math.log(log_sd_slope)
    if coordinates.log_share.size > 0:  # this map's Jacobian is 1
        log_sum = out[_LOG_VARIANCE, _SUM]
        log_odds = out[_LOG_VARIANCE, _ODDS]
        out[_LOG_VARIANCE, _AREAS] = log_sum - _softplus(log_odds)
        out[_LOG_VARIANCE, _CLUSTERS] = log_sum - _softplus(-log_odds) - coordinates.log_share[0]
    return log_jacobian


@_inner
def write_variances(
    coordinates: Coordinates, free: Floats, logs: Floats, variances: Floats
) -> float:
    """Write the variances, and return their log prior with the Jacobian.

    A prior is flat in the variance, or a half-t on the SD.
    """
    logp = _log_variances(coordinates, free, logs)
    for k in range(variances.size):
        variances[k] = math.exp(logs[_LOG_VARIANCE, k])
        if coordinates.scale[k] == math.inf:
            logp += logs[_LOG_VARIANCE, k]
        else:
            ratio = variances[k] / (SD_PRIOR_DF * coordinates.scale[k] ** 2)
            logp += 0.5 * logs[_LOG_VARIANCE, k] - HALF_T_POWER * math.log1p(ratio)
    return logp


@_inner
def log_variances_gradient(
    coordinates: Coordinates,
    free: Floats,
    logs: Floats,
    d_logp: float,
    d_log_variances: Floats,
    out: Floats,
) -> None:
    """Write the derivatives by the variances' free numbers. ``d_log_variances`` is overwritten."""
    _log_variances(coordinates, free, logs)
    if coordinates.log_share.size > 0:
        log_odds = coordinates.centre[_ODDS] + coordinates.step[_ODDS] * free[_ODDS]
        share = 1 / (1 + math.exp(-log_odds))
        d_areas = d_log_variances[_AREAS]
        d_clusters = d_log_variances[_CLUSTERS]
        d_log_variances[_SUM] = d_areas + d_clusters
        d_log_variances[_ODDS] = (1 - share) * d_clusters - share * d_areas
    for k in range(out.size):
        through_variance = d_log_variances[k] * logs[_LOG_VARIANCE_SLOPE, k]
        through_jacobian = d_logp * logs[_LOG_JACOBIAN_SLOPE, k]
        out[k] = through_variance + through_jacobian
