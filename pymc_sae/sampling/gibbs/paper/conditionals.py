"""The paper's conditionals I-VII, on standardised data. docs/samplers.md derives them.

``x`` is (coef, unit), and the rows of area ``i`` are ``starts[i]:starts[i + 1]``.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import VECTORISE, kernel
from pymc_sae._runtime.kernels.vectormath import vector_exp

Generator = np.random.Generator

_BLOCK = 1024


@kernel(fastmath=VECTORISE)
def weighted_sums(
    rows: Floats,
    starts: Ints,
    is_second: Floats,
    full_scatter: Floats,
    full_sums: Floats,
    first: float,
    second: float,
) -> tuple[Floats, Floats]:
    """Give the scatter of ``rows`` = (1, x, y) and its sums by area, weighted by precision.

    The totals over all rows are known, so only the rarer component's rows are visited.
    """
    width = rows.shape[1]
    rare = 1.0 if 2 * is_second.sum() < is_second.size else 0.0
    usual_weight, rare_weight = (1 / first, 1 / second) if rare else (1 / second, 1 / first)
    scatter, sums = np.zeros((width, width)), np.zeros(full_sums.shape)
    size = min(_BLOCK, is_second.size)
    picked, block, area = np.empty(size + 1, np.uint64), np.empty((width, size)), 0
    for start in range(0, is_second.size, _BLOCK):
        count = 0
        for j in range(start, min(start + _BLOCK, is_second.size)):
            picked[count] = j
            count += is_second[j] == rare  # a branch here could not be predicted
        for a in range(width):
            for k in range(count):
                block[a, k] = rows[picked[k], a]
        for k in range(count):
            while starts[area + 1] <= np.int64(picked[k]):
                area += 1
            for a in range(width):
                sums[area, a] += block[a, k]
        for a in range(width):
            for b in range(a + 1):
                total = 0.0
                for k in range(count):
                    total += block[a, k] * block[b, k]
                scatter[a, b] += total
    for a in range(width):
        for b in range(a + 1):
            scatter[a, b] = (
                usual_weight * (full_scatter[a, b] - scatter[a, b]) + rare_weight * scatter[a, b]
            )
        for i in range(len(sums)):
            sums[i, a] = usual_weight * (full_sums[i, a] - sums[i, a]) + rare_weight * sums[i, a]
    return scatter, sums


@kernel(fastmath=VECTORISE)
def draw_beta(rng: Generator, scatter: Floats, sums: Floats, sigma2_v: float, beta: Floats) -> None:
    """I, with v integrated out. Overwrites ``scatter`` with a Cholesky factor."""
    q = beta.size
    for i in range(sums.shape[0]):
        c = 1 / (1 / sigma2_v + sums[i, 0])
        for a in range(1, q + 2):
            for b in range(1, a + 1):
                scatter[a, b] -= c * sums[i, a] * sums[i, b]
    for b in range(1, q + 1):
        for a in range(b, q + 2):
            value = scatter[a, b]
            for k in range(1, b):
                value -= scatter[a, k] * scatter[b, k]
            scatter[a, b] = math.sqrt(value) if a == b else value / scatter[b, b]
    for b in range(q, 0, -1):
        value = scatter[q + 1, b] + rng.standard_normal()
        for a in range(b + 1, q + 1):
            value -= scatter[a, b] * beta[a - 1]
        beta[b - 1] = value / scatter[b, b]


@kernel()
def draw_v(rng: Generator, precisions: Floats, pulls: Floats, sigma2_v: float, v: Floats) -> None:
    """II. ``pulls`` are the precision-weighted sums of y - x'beta."""
    for i in range(v.size):
        c = 1 / (1 / sigma2_v + precisions[i])
        v[i] = c * pulls[i] + math.sqrt(c) * rng.standard_normal()


@kernel(fastmath=VECTORISE)
def unit_errors(columns: Floats, starts: Ints, beta: Floats, v: Floats, out: Floats) -> None:
    """Give each y - x'beta - v. ``columns`` is (x, y) by column."""
    q = beta.size
    for i in range(v.size):
        part, y = out[starts[i] : starts[i + 1]], columns[q, starts[i] :]
        for j in range(part.size):
            part[j] = y[j] - v[i]
    for start in range(0, out.size, 1024):
        part = out[start : start + 1024]
        for k in range(q):
            x, coefficient = columns[k, start:], beta[k]
            for j in range(part.size):
                part[j] -= coefficient * x[j]


@kernel(fastmath=VECTORISE)
def draw_z(
    rng: Generator, squares: Floats, first: float, second: float, p: float, is_second: Floats
) -> tuple[float, float, float]:
    """III. Give the second component's count, and both components' sums of squares."""
    offset = math.log(p / (1 - p)) + 0.5 * math.log(second / first)
    slope = 0.5 * (1 / first - 1 / second)
    for j in range(squares.size):
        is_second[j] = rng.random()
    count = first_squares = second_squares = 0.0
    for j in range(squares.size):
        odds_of_first = vector_exp(offset - slope * squares[j])
        flag = 1.0 if is_second[j] * (1 + odds_of_first) < 1 else 0.0
        is_second[j] = flag
        count += flag
        first_squares += (1 - flag) * squares[j]
        second_squares += flag * squares[j]
    return count, first_squares, second_squares


@kernel()
def draw_p(rng: Generator, n_first: float, n_second: float) -> float:
    """IV, not truncated: the caller folds GDM's draws at one half instead."""
    first, second = rng.standard_gamma(n_first + 1), rng.standard_gamma(n_second + 1)
    return first / (first + second)


@kernel()
def draw_variance(
    rng: Generator, count: float, squares: float, shape: float, scale: float
) -> float:
    """V and VI, under the prior s**(-shape - 1) exp(-scale / s)."""
    return (0.5 * squares + scale) / rng.standard_gamma(0.5 * count + shape)


@kernel()
def log_prior_of_log_eta(log_eta: float, ordered: bool) -> float:
    """CDM's is 1/eta above 1, and GDM's eta/(1 + eta)**2."""
    if ordered:
        return -log_eta if log_eta > 0 else -math.inf
    return -abs(log_eta) - 2 * math.log1p(math.exp(-abs(log_eta)))


@kernel()
def _eta_density(log_eta: float, n_second: float, scaled_squares: float, ordered: bool) -> float:
    likelihood = -0.5 * (n_second * log_eta + scaled_squares * math.exp(-log_eta))
    return likelihood + log_prior_of_log_eta(log_eta, ordered)


@kernel()
def draw_eta(
    rng: Generator, eta: float, n_second: float, scaled_squares: float, ordered: bool
) -> float:
    """VII, by slice sampling of log eta, whose density is log-concave."""
    now = math.log(eta)
    level = _eta_density(now, n_second, scaled_squares, ordered) - rng.standard_exponential()
    width = 4 / math.sqrt(1 + n_second)
    left = now - width * rng.random()
    right = left + width
    while _eta_density(left, n_second, scaled_squares, ordered) > level:
        left -= width
    while _eta_density(right, n_second, scaled_squares, ordered) > level:
        right += width
    for _ in range(200):
        proposal = left + (right - left) * rng.random()
        if _eta_density(proposal, n_second, scaled_squares, ordered) > level:
            return math.exp(proposal)
        left, right = (proposal, right) if proposal < now else (left, proposal)
    return eta
