"""Metropolis moves of the errors' parameters and of the spread's coefficients.

Each expects ``state.log_density`` to hold the units' log likelihoods, and leaves it so.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.sampling.gibbs.blockwise.densities import (
    coefficient_prior_precision,
    error_log_prior,
    log_likelihood_ratio,
    mixture_components,
    standardised_square,
    two_normal_density,
    two_normals,
)
from pymc_sae.sampling.gibbs.blockwise.linear_algebra import (
    cholesky,
    copy,
    dot,
    solve_lower,
    solve_upper,
)
from pymc_sae.sampling.gibbs.blockwise.metropolis import accepts, random_step
from pymc_sae.sampling.gibbs.blockwise.state import (
    FIRST_LOG_ODDS,
    LOG_VARIANCE_RATIO,
    MEAN_LOG_VARIANCE,
    N_ERROR_PARAMETERS,
    Generator,
    PartData,
    State,
    allocating,
    helper,
)
from pymc_sae.structure.families.base import TWO_NORMALS

# Proposals of the errors' parameters in a sweep.
_NORMAL_PROPOSALS = 4
_MIXTURE_PROPOSALS = 15

# A mixture's proposals go round a cycle. Its shape is its probability and its ratio of variances.
# The turns not named here move that at a fixed mean log variance.
_CYCLE_LENGTH = 4
_LEVEL_TURN = 0
_SHAPE_AT_FIXED_VARIANCE_TURN = 1

# The SDs of steps on the mean log variance, whose posterior SD is about sqrt(2 / n).
_SMALLEST_LEVEL_STEP = 2  # over sqrt(n)
_LARGEST_LEVEL_STEP = 6  # over sqrt(n)
_LARGEST_FIRST_LEVEL_STEP = 1.0  # one may be long, for a chain that starts far from the mode

# The SDs of steps on the shape, which the data may fix closely or hardly at all.
_SMALLEST_SHAPE_STEP = 6  # over sqrt(n)
_SMALLEST_SHAPE_STEP_CAP = 0.5  # in small samples
_LARGEST_SHAPE_STEP = 3.0
_RELATIVE_RATIO_STEP = 0.6  # of the log ratio's steps to those of the log odds

# Langevin steps on the spread's coefficients. A rate of 1 is a whole Newton step.
_LANGEVIN_PROPOSALS = 3
_LEAST_FIRST_RATE = 0.02  # one rate is log-uniform from this: small ones serve far from the mode
_LEAST_RATE = 0.4  # the others are uniform from this


@helper
def _error_variance(error_parameters: Floats) -> float:
    """Return the variance of the whole mixture."""
    first_log_variance, second_log_variance, p = mixture_components(error_parameters)
    return p * math.exp(first_log_variance) + (1 - p) * math.exp(second_log_variance)


@helper
def _step_level(rng: Generator, n: int, is_first: bool, parameters: Floats) -> None:
    """Add a random-walk step to the mean log variance."""
    width = 1 / math.sqrt(n)
    largest = _LARGEST_FIRST_LEVEL_STEP if is_first else _LARGEST_LEVEL_STEP * width
    parameters[MEAN_LOG_VARIANCE] += random_step(rng, _SMALLEST_LEVEL_STEP * width, largest)


@helper
def _step_shape(rng: Generator, n: int, parameters: Floats) -> None:
    """Add a random-walk step to a mixture's log odds and log ratio of variances."""
    width = 1 / math.sqrt(n)
    smallest = min(_SMALLEST_SHAPE_STEP * width, _SMALLEST_SHAPE_STEP_CAP)
    scale = random_step(rng, smallest, _LARGEST_SHAPE_STEP)
    parameters[FIRST_LOG_ODDS] += scale * rng.standard_normal()
    parameters[LOG_VARIANCE_RATIO] += scale * rng.standard_normal() * _RELATIVE_RATIO_STEP


@allocating
def move_error_parameters(rng: Generator, part: PartData, state: State) -> None:
    """Move the errors' overall variance, and a mixture's probability and ratio of variances."""
    n = part.y.size
    is_mixture = part.form == TWO_NORMALS
    n_proposals = _MIXTURE_PROPOSALS if is_mixture else _NORMAL_PROPOSALS
    current = state.error_parameters
    new = np.empty(N_ERROR_PARAMETERS)
    for turn in range(n_proposals):
        copy(current, new)
        if not is_mixture or turn % _CYCLE_LENGTH == _LEVEL_TURN:
            _step_level(rng, n, turn == 0, new)
        else:
            _step_shape(rng, n, new)
            if turn % _CYCLE_LENGTH == _SHAPE_AT_FIXED_VARIANCE_TURN:
                new[MEAN_LOG_VARIANCE] += math.log(_error_variance(current) / _error_variance(new))
        log_ratio = error_log_prior(part, new) - error_log_prior(part, current)
        if log_ratio > -math.inf:
            log_ratio += log_likelihood_ratio(part, state, new, state.fitted, state.log_sd)
            if accepts(rng, log_ratio):
                copy(new, current)
                copy(state.new_log_density, state.log_density)


@helper
def _are_all_one(values: Floats) -> bool:
    for value in values:  # noqa: SIM110 (numba cannot compile a generator expression)
        if value != 1:
            return False
    return True


@allocating
def recentre_spread(rng: Generator, part: PartData, state: State, block: int) -> None:
    """Shift a spread block's effects one way, and the errors' overall log SD the other.

    That changes no unit's density, unless the effects have multipliers. The shift is proposed from
    the effects' prior, so the errors' prior accepts or rejects it.
    """
    n_dense = part.fixed_precision.size
    start = n_dense + part.starts[block]
    stop = n_dense + part.starts[block + 1]
    effects = state.coefficients[start:stop]
    total = 0.0
    for i in range(effects.size):
        total += effects[i]
    standard_error = math.sqrt(state.variances[part.owner[start]] / effects.size)
    shift = total / effects.size + standard_error * rng.standard_normal()
    if not _are_all_one(part.multipliers[block]):
        return

    current = state.error_parameters
    new = current.copy()
    new[MEAN_LOG_VARIANCE] += 2 * shift
    if accepts(rng, error_log_prior(part, new) - error_log_prior(part, current)):
        copy(new, current)
        for i in range(effects.size):
            effects[i] -= shift
        for j in range(state.log_sd.size):
            state.log_sd[j] -= shift


@helper
def _spread_gradient(
    part: PartData,
    state: State,
    log_sd: Floats,
    gamma: Floats,
    prior_precision: Floats,
    out: Floats,
) -> None:
    """Write the log posterior's gradient in ``gamma``, the spread's dense coefficients."""
    mixture = two_normals(state.error_parameters)
    precision_rise = mixture.second_precision - mixture.first_precision
    scores = state.scratch  # of each unit's log SD
    for j in range(scores.size):
        square = standardised_square(part, state.fitted, log_sd, j)
        _, _, second_chance = two_normal_density(mixture, square)
        expected_precision = mixture.first_precision + second_chance * precision_rise
        scores[j] = part.likelihood_weight[j] * (square * expected_precision - 1)
    for k in range(gamma.size):
        out[k] = -prior_precision[k] * gamma[k]
    for j in range(scores.size):
        z = part.z[j]
        for k in range(gamma.size):
            out[k] += scores[j] * z[k]


@helper
def _normal_log_prior(values: Floats, precision: Floats) -> float:
    log_prior = 0.0
    for k in range(values.size):
        log_prior -= 0.5 * precision[k] * values[k] ** 2
    return log_prior


@allocating
def move_spread(rng: Generator, part: PartData, state: State) -> None:
    """Move the spread's dense coefficients by Langevin steps.

    Drifts and steps are in coordinates whitened by the information plus the prior precision.
    """
    p = part.x.shape[1]
    size = part.z.shape[1]
    gamma = state.coefficients[p : p + size]
    prior_precision = np.empty(size)
    factor = part.z_information.copy()
    for k in range(size):
        prior_precision[k] = coefficient_prior_precision(part, state, p + k)
        factor[k, k] += prior_precision[k]
    cholesky(factor)
    drift = np.empty(size)
    _spread_gradient(part, state, state.log_sd, gamma, prior_precision, drift)
    solve_lower(factor, drift)

    step = np.empty(size)
    change = np.empty(size)
    new_gamma = np.empty(size)
    new_drift = np.empty(size)
    for turn in range(_LANGEVIN_PROPOSALS):
        if turn == 0:
            rate = _LEAST_FIRST_RATE ** rng.random()
        else:
            rate = _LEAST_RATE + (1 - _LEAST_RATE) * rng.random()
        step_variance = rate * (2 - rate)  # which would keep a standard normal invariant

        log_forward = 0.0  # the proposal's density
        for k in range(size):
            noise = rng.standard_normal()
            step[k] = rate * drift[k] + math.sqrt(step_variance) * noise
            log_forward -= 0.5 * noise**2
        copy(step, change)
        solve_upper(factor, change)
        for k in range(size):
            new_gamma[k] = gamma[k] + change[k]
        for j in range(state.log_sd.size):
            state.new_log_sd[j] = state.log_sd[j] + dot(change, part.z[j])

        _spread_gradient(part, state, state.new_log_sd, new_gamma, prior_precision, new_drift)
        solve_lower(factor, new_drift)
        log_backward = 0.0  # the density of proposing the way back
        for k in range(size):
            log_backward -= 0.5 * (step[k] + rate * new_drift[k]) ** 2 / step_variance

        log_ratio = log_likelihood_ratio(
            part, state, state.error_parameters, state.fitted, state.new_log_sd
        )
        log_ratio += _normal_log_prior(new_gamma, prior_precision)
        log_ratio -= _normal_log_prior(gamma, prior_precision)
        if accepts(rng, log_ratio + log_backward - log_forward):
            copy(new_gamma, gamma)
            copy(new_drift, drift)
            copy(state.new_log_sd, state.log_sd)
            copy(state.new_log_density, state.log_density)
