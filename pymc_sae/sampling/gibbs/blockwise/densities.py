"""The log likelihood and the log priors, each up to a constant.

They share no code with the models, so that each sampler is a check on the other.
"""

import math
from typing import NamedTuple

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.kernels.vectormath import vector_exp, vector_log1p
from pymc_sae.constants.priors import SD_PRIOR_DF
from pymc_sae.sampling.gibbs.blockwise.state import (
    FIRST_LOG_ODDS,
    LOG_VARIANCE_RATIO,
    MEAN_LOG_VARIANCE,
    PartData,
    State,
    helper,
    inlined,
)
from pymc_sae.structure.families.base import LOGISTIC, NORMAL

_LARGEST_LOG_ODDS = 30  # a little further out, a component's probability rounds to 1


class MixtureConstants(NamedTuple):
    """The parts of a mixture's density that are the same for every unit."""

    first_log_height: float  # log(probability / SD)
    second_log_height: float
    first_precision: float
    second_precision: float
    log_odds_at_zero: float  # of the first component, given an error of 0


@helper
def mixture_components(error_parameters: Floats) -> tuple[float, float, float]:
    """Return the first and second log variances, and the first component's probability."""
    mean_log_variance = error_parameters[MEAN_LOG_VARIANCE]
    log_ratio = error_parameters[LOG_VARIANCE_RATIO]
    p = 1 / (1 + math.exp(-error_parameters[FIRST_LOG_ODDS]))
    return mean_log_variance - (1 - p) * log_ratio, mean_log_variance + p * log_ratio, p


@helper
def two_normals(error_parameters: Floats) -> MixtureConstants:
    """Prepare for `two_normal_density`. Normal errors have two equal components."""
    first_log_variance, second_log_variance, p = mixture_components(error_parameters)
    log_sd_ratio = 0.5 * (second_log_variance - first_log_variance)
    return MixtureConstants(
        math.log(p) - first_log_variance / 2,
        math.log1p(-p) - second_log_variance / 2,
        math.exp(-first_log_variance),
        math.exp(-second_log_variance),
        error_parameters[FIRST_LOG_ODDS] + log_sd_ratio,
    )


@inlined
def two_normal_density(mixture: MixtureConstants, square: float) -> tuple[float, float, float]:
    """Return the log density, the first component's log odds, and the second one's chance.

    ``square`` is an error's `standardised_square`. What a caller ignores is compiled away.
    """
    first = mixture.first_log_height - 0.5 * mixture.first_precision * square
    second = mixture.second_log_height - 0.5 * mixture.second_precision * square
    precision_gap = mixture.first_precision - mixture.second_precision
    log_odds = mixture.log_odds_at_zero - 0.5 * precision_gap * square  # is first - second
    larger = first if first > second else second
    log_density = larger + vector_log1p(vector_exp(-abs(log_odds)))
    second_chance = 1 / (1 + vector_exp(log_odds))
    return log_density, log_odds, second_chance


@inlined
def standardised_square(part: PartData, fitted: Floats, log_sd: Floats, j: int) -> float:
    """Return unit j's squared error plus its rounding variance, over its squared spread."""
    square = (part.y[j] - fitted[j]) ** 2 + part.rounding_variance[j]
    return square * vector_exp(-2 * log_sd[j])


@helper
def unit_log_likelihoods(
    part: PartData, error_parameters: Floats, fitted: Floats, log_sd: Floats, out: Floats
) -> float:
    """Write each unit's log likelihood times its likelihood weight, and return their sum."""
    y = part.y
    weight = part.likelihood_weight
    total = 0.0
    if part.form == LOGISTIC:
        for j in range(y.size):
            log_odds_against = (1 - 2 * y[j]) * fitted[j]  # the response that was seen
            positive_part = log_odds_against if log_odds_against > 0 else 0.0
            softplus = positive_part + vector_log1p(vector_exp(-abs(log_odds_against)))
            out[j] = -weight[j] * softplus
            total += out[j]
        return total

    squares = out  # each is overwritten after its one use
    for j in range(y.size):
        squares[j] = standardised_square(part, fitted, log_sd, j)
    if part.form == NORMAL:
        log_variance = error_parameters[MEAN_LOG_VARIANCE]
        precision = math.exp(-log_variance)
        for j in range(y.size):
            out[j] = -weight[j] * (log_variance / 2 + 0.5 * precision * squares[j] + log_sd[j])
            total += out[j]
        return total

    mixture = two_normals(error_parameters)
    for j in range(y.size):
        log_density, _, _ = two_normal_density(mixture, squares[j])
        out[j] = weight[j] * (log_density - log_sd[j])
        total += out[j]
    return total


@inlined
def log_likelihood_ratio(
    part: PartData, state: State, error_parameters: Floats, fitted: Floats, log_sd: Floats
) -> float:
    """Return the log likelihood at the values given, less that in ``state.log_density``.

    The units' terms at those values are left in ``state.new_log_density``.
    """
    total = unit_log_likelihoods(part, error_parameters, fitted, log_sd, state.new_log_density)
    for j in range(fitted.size):
        total -= state.log_density[j]
    return total


@inlined
def coefficient_prior_precision(part: PartData, state: State, position: int) -> float:
    """Return the precision of one coefficient's normal prior."""
    owner = part.owner[position]
    if owner < 0:
        return part.fixed_precision[position]
    return 1 / state.variances[owner]


@inlined
def variance_log_prior(part: PartData, k: int, variance: float) -> float:
    """Return the log prior of the log of variance k: an inverse gamma, or a half-t on its SD."""
    if part.scales[k] == math.inf:
        shape, scale = part.between_prior
        return -shape * math.log(variance) - scale / variance
    t_squared = variance / part.scales[k] ** 2
    log_half_t = -(SD_PRIOR_DF + 1) / 2 * math.log(SD_PRIOR_DF + t_squared)
    log_jacobian = 0.5 * math.log(variance)
    return log_half_t + log_jacobian


@inlined
def error_log_prior(part: PartData, error_parameters: Floats) -> float:
    """Return the log prior of the errors' parameters.

    With eta the ratio of variances, that of log eta is 1/eta above 1 in CDM, which is ordered,
    and eta/(1 + eta)**2 in GDM. The first component's probability is uniform.
    """
    first_log_variance, second_log_variance, p = mixture_components(error_parameters)
    log_narrow = min(first_log_variance, second_log_variance)
    shape, scale = part.within_prior
    floor, ceiling = part.variance_bounds
    log_prior = -shape * log_narrow - scale * math.exp(-log_narrow)
    log_prior -= (floor * math.exp(-log_narrow)) ** 2 + math.exp(log_narrow) / ceiling
    if part.form == NORMAL:
        return log_prior

    log_eta = error_parameters[LOG_VARIANCE_RATIO]
    if abs(error_parameters[FIRST_LOG_ODDS]) > _LARGEST_LOG_ODDS:
        return -math.inf
    if part.ordered and log_eta <= 0:
        return -math.inf
    log_prior += math.log(p * (1 - p)) - abs(log_eta)
    if part.ordered:
        return log_prior
    return log_prior - 2 * math.log1p(math.exp(-abs(log_eta)))
