"""The latent variables that make the mean's coefficients normal."""

import math

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.kernels.vectormath import vector_exp, vector_log1p
from pymc_sae.sampling.gibbs.blockwise.state import Generator, Problem, State, components, helper


@helper
def polya_gamma(rng: Generator, shape: float, tilt: float) -> float:
    """Draw the first three terms of the law's series, and one gamma for the rest.

    The mean and variance are exact. The rest holds under 1e-4 of the variance at a tilt of 0.
    """
    c = max(abs(tilt), 1e-3)
    ratio = math.tanh(c / 2)
    mean, variance, total = ratio / (2 * c), (2 * ratio - c * (1 - ratio**2)) / (4 * c**3), 0.0
    for k in range(3):
        weight = 1 / (2 * math.pi**2 * (k + 0.5) ** 2 + c * c / 2)
        total += weight * rng.standard_gamma(shape)
        mean, variance = mean - weight, variance - weight**2
    return total + variance / mean * rng.standard_gamma(shape * mean**2 / variance)


@helper
def _leads(problem: Problem, state: State, fitted: Floats, out: Floats) -> None:
    """Write each unit's log odds of the first component."""
    first, second, _ = components(state.law)
    offset = state.law[1] + 0.5 * (second - first)
    slope = 0.5 * (math.exp(-first) - math.exp(-second))
    y, blur, log_sd = problem.y, problem.blur, state.log_sd
    for j in range(y.size):
        out[j] = offset - slope * ((y[j] - fitted[j]) ** 2 + blur[j]) * vector_exp(-2 * log_sd[j])


@helper
def draw_latent(
    rng: Generator, problem: Problem, state: State, weights: Floats, pulls: Floats
) -> None:
    """Write each unit's precision, and that times its working response."""
    y, power = problem.y, problem.power
    if problem.components == 0:
        for j in range(y.size):
            weights[j] = polya_gamma(rng, power[j], state.fitted[j])
            pulls[j] = power[j] * (y[j] - 0.5)
        return
    first, second, _ = components(state.law)
    _leads(problem, state, state.fitted, weights)
    for j in range(y.size):
        pulls[j] = rng.random() if problem.components == 2 else 0.0
    log_sd = state.log_sd
    for j in range(y.size):
        is_first = pulls[j] * (1 + vector_exp(-power[j] * weights[j])) < 1
        weights[j] = power[j] * vector_exp(-2 * log_sd[j] - (first if is_first else second))
        pulls[j] = weights[j] * y[j]


@helper
def mismatch(problem: Problem, state: State, fitted: Floats, out: Floats) -> float:
    """Write log (a + b)**w - log (a**w + b**w): what the latent variables leave out.

    Normal draws are then proposals, which this accepts or rejects. It is 0 unless tempered.
    """
    _leads(problem, state, fitted, out)
    power, total = problem.power, 0.0
    for j in range(out.size):
        lead = -abs(out[j])
        out[j] = power[j] * vector_log1p(vector_exp(lead)) - vector_log1p(
            vector_exp(power[j] * lead)
        )
        total += out[j]
    return total
