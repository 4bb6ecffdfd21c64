"""What a chain knows and holds, and each unit's log likelihood."""

import math
from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile import jit
from pymc_sae._runtime.kernels.vectormath import vector_exp, vector_log1p

Generator = np.random.Generator

helper = jit.helper(fastmath=jit.VECTORISE)


class Problem(NamedTuple):
    """A part and its priors. Fields not described here are as in `Layout`."""

    y: Floats  # less the layout's base
    blur: Floats
    power: Floats
    x: Floats
    z: Floats
    z_information: Floats
    codes: Ints
    multipliers: Floats
    n_mean_indexed: int
    n_nested: int  # the areas, or the areas and their clusters
    starts: Ints
    parent: Ints
    fixed_precision: Floats
    owner: Ints
    spans: Ints  # by variance: where its coefficients start and stop
    scales: Floats
    ridges: Floats  # (direction, coefficient): along each, the fitted values hardly change
    ridge_effects: Floats  # (direction, row): how they do
    between_prior: tuple[float, float]  # inverse gamma's, if the scale is infinite; flat is (-1, 0)
    within_prior: tuple[float, float]  # the same for the narrow variance
    bounds: tuple[float, float]  # `Layout.variance_bounds`
    components: int  # the law's normals, or 0 for a response of 0 or 1
    ordered: bool
    tempered: bool  # a mixture under powers, which no latent variable makes exactly normal


class State(NamedTuple):
    """One chain's position, and room to work."""

    coefficients: Floats
    variances: Floats
    law: Floats  # the mean log variance, the first weight's log odds, log(second / first)
    fitted: Floats
    log_sd: Floats
    terms: Floats  # each unit's term of the density that the present move targets
    new_fitted: Floats
    new_log_sd: Floats
    new_terms: Floats


@helper
def components(law: Floats) -> tuple[float, float, float]:
    """Give the first and second log variances, and the first one's weight."""
    p = 1 / (1 + math.exp(-law[1]))
    return law[0] - (1 - p) * law[2], law[0] + p * law[2], p


@helper
def unit_terms(problem: Problem, law: Floats, fitted: Floats, log_sd: Floats, out: Floats) -> float:
    """Write each unit's log likelihood times its power, and give their sum."""
    y, blur, power, total = problem.y, problem.blur, problem.power, 0.0
    if problem.components == 0:
        for j in range(y.size):
            against = (1 - 2 * y[j]) * fitted[j]
            top = against if against > 0 else 0.0
            out[j] = -power[j] * (top + vector_log1p(vector_exp(-abs(against))))
            total += out[j]
        return total
    first, second, p = components(law)
    first_height, second_height = math.log(p) - first / 2, math.log1p(-p) - second / 2
    first_slope, second_slope = 0.5 * math.exp(-first), 0.5 * math.exp(-second)
    for j in range(y.size):
        out[j] = ((y[j] - fitted[j]) ** 2 + blur[j]) * vector_exp(-2 * log_sd[j])
    if problem.components == 1:
        for j in range(y.size):
            out[j] = -power[j] * (first / 2 + first_slope * out[j] + log_sd[j])
            total += out[j]
        return total
    for j in range(y.size):
        a, b = first_height - first_slope * out[j], second_height - second_slope * out[j]
        mixed = (a if a > b else b) + vector_log1p(vector_exp(-abs(a - b)))
        out[j] = power[j] * (mixed - log_sd[j])
        total += out[j]
    return total


@helper
def accepts(rng: Generator, gain: float) -> bool:
    """Apply Metropolis's rule to a rise in log density."""
    return gain > -rng.standard_exponential()


@helper
def random_step(rng: Generator, smallest: float, largest: float) -> float:
    """Propose a symmetric step of random size, so that nothing needs tuning."""
    return largest * (smallest / largest) ** rng.random() * rng.standard_normal()


@helper
def variance_prior(problem: Problem, k: int, variance: float) -> float:
    """Give the prior density of a block's log variance."""
    if problem.scales[k] == math.inf:
        return -problem.between_prior[0] * math.log(variance) - problem.between_prior[1] / variance
    return 0.5 * math.log(variance) - 2.5 * math.log(4 + variance / problem.scales[k] ** 2)


@helper
def copy(source: Floats, out: Floats) -> None:
    """Copy a vector. A loop compiles much faster than a slice assignment."""
    for j in range(source.size):
        out[j] = source[j]


@helper
def dot(first: Floats, second: Floats) -> float:
    """Multiply two vectors, as far as the first one goes."""
    total = 0.0
    for k in range(first.size):
        total += first[k] * second[k]
    return total


@helper
def cholesky(matrix: Floats) -> float:
    """Replace the lower triangle by its factor, and give the log of the factor's determinant."""
    total = 0.0
    for a in range(matrix.shape[0]):
        for b in range(a):
            matrix[a, b] = (matrix[a, b] - dot(matrix[a, :b], matrix[b])) / matrix[b, b]
        matrix[a, a] = math.sqrt(matrix[a, a] - dot(matrix[a, :a], matrix[a]))
        total += math.log(matrix[a, a])
    return total


@helper
def solve_lower(factor: Floats, values: Floats) -> None:
    """Multiply by the factor's inverse, in place."""
    for a in range(values.size):
        values[a] = (values[a] - dot(factor[a, :a], values)) / factor[a, a]


@helper
def solve_upper(factor: Floats, values: Floats) -> None:
    """Multiply by the inverse of the factor's transpose, in place."""
    for a in range(values.size - 1, -1, -1):
        values[a] /= factor[a, a]
        for b in range(a):
            values[b] -= factor[a, b] * values[a]
