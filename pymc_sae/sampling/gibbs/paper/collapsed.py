"""Metropolis moves with the latent variables integrated out.

The paper's conditionals crawl when sigma2_v is small, when the components overlap, and when
either of an area's units could be its outlier. These do not.
Each is followed by a fresh draw of what it integrated out, so the posterior is unchanged.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, kernel
from pymc_sae._runtime.kernels.vectormath import vector_exp
from pymc_sae.sampling.gibbs.paper.conditionals import log_prior_of_log_eta

Generator = np.random.Generator

_FEW_UNITS = 8


@kernel()
def _step(rng: Generator, smallest: float) -> float:
    """Propose a symmetric step of random size, so that nothing needs tuning."""
    return 3.0 * (smallest / 3.0) ** rng.random() * rng.standard_normal()


@kernel()
def _between_density(
    sigma2_v: float, precisions: Floats, pulls: Floats, shape: float, scale: float
) -> float:
    density = -shape * math.log(sigma2_v) - scale / sigma2_v
    for i in range(pulls.size):
        inflation = 1 + sigma2_v * precisions[i]
        density += 0.5 * (sigma2_v * pulls[i] ** 2 / inflation - math.log(inflation))
    return density


@kernel()
def move_sigma2_v(
    rng: Generator, sigma2_v: float, precisions: Floats, pulls: Floats, shape: float, scale: float
) -> float:
    """Move log sigma2_v, with v integrated out."""
    density = _between_density(sigma2_v, precisions, pulls, shape, scale)
    for _ in range(3):
        proposal = sigma2_v * math.exp(_step(rng, 3 / math.sqrt(pulls.size)))
        proposed = _between_density(proposal, precisions, pulls, shape, scale)
        if proposed - density > -rng.standard_exponential():
            sigma2_v, density = proposal, proposed
    return sigma2_v


@kernel(fastmath=VECTORISE, forceinline=True)
def _mixture_parts(
    square: float, logs: tuple[float, float], slopes: tuple[float, float]
) -> tuple[float, float]:
    """Give an error's density as exp(first) * second, so that many need only one log."""
    a, b = logs[0] - slopes[0] * square, logs[1] - slopes[1] * square
    return (a if a > b else b), 1 + vector_exp(-abs(a - b))


@kernel()
def move_v(
    rng: Generator,
    starts: Ints,
    errors: Floats,
    v: Floats,
    sigma2_v: float,
    first: float,
    second: float,
    p: float,
) -> None:
    """Propose each small area's effect afresh from its prior, with z summed out."""
    logs = math.log(p / math.sqrt(first)), math.log((1 - p) / math.sqrt(second))
    slopes = 0.5 / first, 0.5 / second
    for i in range(v.size):
        if starts[i + 1] - starts[i] > _FEW_UNITS:
            continue
        step = math.sqrt(sigma2_v) * rng.standard_normal() - v[i]
        gain, ratio = 0.0, 1.0
        for j in range(starts[i], starts[i + 1]):
            new, new_factor = _mixture_parts((errors[j] - step) ** 2, logs, slopes)
            old, old_factor = _mixture_parts(errors[j] ** 2, logs, slopes)
            gain, ratio = gain + new - old, ratio * new_factor / old_factor
        if rng.random() < ratio * vector_exp(gain):
            v[i] += step
            for j in range(starts[i], starts[i + 1]):
                errors[j] -= step


@kernel(fastmath=VECTORISE)
def _error_density(
    squares: Floats, total: float, logit: float, log_eta: float, ordered: bool
) -> float:
    """Give the density of (logit p, log eta) at a fixed overall variance ``total``."""
    prior = log_prior_of_log_eta(log_eta, ordered)
    if prior == -math.inf or abs(logit) > 30:
        return -math.inf
    p, rest = 1 / (1 + math.exp(-logit)), 1 / (1 + math.exp(logit))
    first = total / (p + rest * math.exp(log_eta))
    second = first * math.exp(log_eta)
    logs = math.log(p / math.sqrt(first)), math.log(rest / math.sqrt(second))
    density = prior + math.log(p * rest)
    slopes = 0.5 / first, 0.5 / second
    for start in range(0, squares.size, 512):
        part, product = squares[start : start + 512], 1.0
        for j in range(part.size):
            larger, factor = _mixture_parts(part[j], logs, slopes)
            density, product = density + larger, product * factor
        density += math.log(product)
    return density


@kernel()
def move_errors(
    rng: Generator, squares: Floats, first: float, eta: float, p: float, ordered: bool
) -> tuple[float, float, float]:
    """Move (sigma2_1, eta, p) along the ridge of constant overall variance, with z summed out."""
    total = first * (p + (1 - p) * eta)
    logit, log_eta = math.log(p / (1 - p)), math.log(eta)
    density = _error_density(squares, total, logit, log_eta, ordered)
    smallest = min(0.5, 8 / math.sqrt(squares.size))
    for _ in range(3):
        new_logit, new_log_eta = logit + _step(rng, smallest), log_eta + _step(rng, smallest)
        proposed = _error_density(squares, total, new_logit, new_log_eta, ordered)
        if proposed - density > -rng.standard_exponential():
            logit, log_eta, density = new_logit, new_log_eta, proposed
    p, eta = 1 / (1 + math.exp(-logit)), math.exp(log_eta)
    return total / (p + (1 - p) * eta), eta, p
