"""Drawing the mean's coefficients, given each unit's precision and pull."""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.kernels.blas import add_scatter
from pymc_sae.sampling.gibbs.blockwise.latent import mismatch
from pymc_sae.sampling.gibbs.blockwise.state import (
    Generator,
    Problem,
    State,
    accepts,
    cholesky,
    copy,
    dot,
    helper,
    random_step,
    solve_lower,
    solve_upper,
    variance_prior,
)

_PIECE = 256  # rows in one matrix product


@helper
def _leaves(problem: Problem) -> tuple[int, int]:
    """Give the first and last effects of the innermost nested block."""
    return problem.starts[problem.n_nested - 1], problem.starts[problem.n_nested]


@helper
def collapsed_scatter(
    problem: Problem, state: State, weights: Floats, pulls: Floats
) -> tuple[Floats, Floats]:
    """Give the scatter of (x, y) with areas and clusters integrated out, and the sums by those.

    A row of sums is that of (w x, w y, w). An area's have its clusters integrated out.
    """
    (n, p), effects = problem.x.shape, state.coefficients[problem.fixed_precision.size :]
    first, last = _leaves(problem)
    scatter, sums = np.zeros((p + 1, p + 1)), np.zeros((last, p + 2))
    piece = np.empty((min(_PIECE, n + last), p + 1))
    leaf = problem.codes[problem.n_nested - 1]
    for sign, count in ((1.0, n), (-1.0, last)):
        for start in range(0, count, _PIECE):
            rows = piece[: min(_PIECE, count - start)]
            for row in range(len(rows)):
                out = rows[row]
                if sign > 0:
                    j = start + row
                    pull = pulls[j]
                    root = math.sqrt(weights[j])
                    x = problem.x[j]
                    own = sums[leaf[j]]
                    for k in range(problem.n_nested, problem.n_mean_indexed):
                        pull -= (
                            weights[j] * problem.multipliers[k, j] * effects[problem.codes[k, j]]
                        )
                    for a in range(p):
                        out[a] = root * x[a]
                        own[a] += weights[j] * x[a]
                    out[p] = pull / root if root > 0 else 0.0
                    own[p], own[p + 1] = own[p] + pull, own[p + 1] + weights[j]
                else:  # clusters come last, and so are integrated out first
                    i = last - 1 - start - row
                    own, variance = sums[i], state.variances[int(problem.parent[i] >= 0)]
                    kept = 1 / (1 + variance * own[p + 1])
                    for a in range(p + 1):
                        out[a] = math.sqrt(variance * kept) * own[a]
                    if problem.parent[i] >= 0:
                        area = sums[problem.parent[i]]
                        for a in range(p + 2):
                            area[a] += kept * own[a]
            add_scatter(rows, sign, scatter)
    for a in range(p + 1):
        for b in range(a):
            scatter[b, a] = scatter[a, b]
    return scatter, sums


@helper
def _factor(
    problem: Problem, state: State, scatter: Floats, at: Ints, out: Floats, half: Floats
) -> float:
    """Factor the precision of some coefficients, given the others; give the log marginal."""
    p, beta, density = problem.x.shape[1], state.coefficients, 0.0
    for a in range(at.size):
        row, owner = scatter[at[a]], problem.owner[at[a]]
        half[a] = row[p] - dot(row[:p], beta)
        for b in range(at.size):
            out[a, b] = row[at[b]]
            half[a] += row[at[b]] * beta[at[b]]
        out[a, a] += problem.fixed_precision[at[a]] if owner < 0 else 1 / state.variances[owner]
        if owner >= 0:
            density -= 0.5 * math.log(state.variances[owner])
    density -= cholesky(out)
    solve_lower(out, half)
    return density + 0.5 * dot(half, half)


@helper
def move_dense_variances(rng: Generator, problem: Problem, state: State, scatter: Floats) -> None:
    """Move each dense block's variance, with it and the formula's coefficients integrated out."""
    q = 0
    while q < problem.x.shape[1] and problem.owner[q] < 0:
        q += 1
    for k in range(state.variances.size):
        start, stop = problem.spans[k, 0], problem.spans[k, 1]
        if stop > problem.x.shape[1]:
            continue
        at = np.empty(q + stop - start, np.int64)
        for a in range(at.size):
            at[a] = a if a < q else start + a - q
        factor, half, density = np.empty((at.size, at.size)), np.empty(at.size), -math.inf
        is_current = True
        for turn in range(4):
            old = state.variances[k]
            state.variances[k] = old * math.exp(random_step(rng, 0.7, 3.0) if turn else 0.0)
            proposed = _factor(problem, state, scatter, at, factor, half)
            proposed += variance_prior(problem, k, state.variances[k])
            is_current = accepts(rng, proposed - density)
            density, state.variances[k] = (
                (proposed, state.variances[k]) if is_current else (density, old)
            )
        if not is_current:
            _factor(problem, state, scatter, at, factor, half)
        for a in range(at.size):
            half[a] += rng.standard_normal()
        solve_upper(factor, half)
        for a in range(at.size):
            state.coefficients[at[a]] = half[a]


@helper
def refit(problem: Problem, coefficients: Floats, out: Floats) -> None:
    """Write every unit's fitted value."""
    effects = coefficients[problem.fixed_precision.size :]
    for j in range(out.size):
        out[j] = dot(problem.x[j], coefficients)
    for k in range(problem.n_mean_indexed):
        codes, multipliers = problem.codes[k], problem.multipliers[k]
        for j in range(out.size):
            out[j] += multipliers[j] * effects[codes[j]]


@helper
def draw_dense(
    rng: Generator, problem: Problem, state: State, scatter: Floats, sums: Floats
) -> None:
    """Draw all dense coefficients together. Unless tempered, the fitted values are left stale."""
    p, n_dense = problem.x.shape[1], problem.fixed_precision.size
    factor, mode, noise = np.empty((p, p)), np.empty(p), np.empty(p)
    _factor(problem, state, scatter, np.arange(p), factor, mode)
    solve_upper(factor, mode)
    new, now = state.coefficients.copy(), state.coefficients
    density = mismatch(problem, state, state.fitted, state.terms) if problem.tempered else 0.0
    for _ in range(4 if problem.tempered else 1):
        for a in range(p):
            noise[a] = rng.standard_normal()
        solve_upper(factor, noise)
        if not problem.tempered:
            for a in range(p):
                now[a] = mode[a] + noise[a]
            return
        # Part of the way to a new draw, with the nested effects following their conditional means.
        angle = math.pi / 2 * (0.15 + 0.85 * rng.random())
        for a in range(p):
            new[a] = mode[a] + math.cos(angle) * (now[a] - mode[a]) + math.sin(angle) * noise[a]
            noise[a] = new[a] - now[a]
        for i in range(len(sums)):
            fall, area = dot(noise, sums[i]), problem.parent[i]
            if area >= 0:
                fall += sums[i, p + 1] * (new[n_dense + area] - now[n_dense + area])
            c = 1 / (1 / state.variances[int(area >= 0)] + sums[i, p + 1])
            new[n_dense + i] = now[n_dense + i] - c * fall
        refit(problem, new, state.new_fitted)
        proposed = mismatch(problem, state, state.new_fitted, state.new_terms)
        if accepts(rng, proposed - density):
            density = proposed
            copy(new, now)
            copy(state.new_fitted, state.fitted)


@helper
def _effects_density(
    problem: Problem, variances: Floats, owner: int, start: int, own: Floats, room: Floats
) -> float:
    """Give the log marginal of effects from ``start``, whose (precision, pull) are in ``own``.

    ``room`` is left with the same, but with each area's clusters integrated out.
    """
    density, product = 0.0, 1.0
    for i in range(len(own)):
        room[i, 0], room[i, 1] = own[i, 0], own[i, 1]
    for i in range(len(own) - 1, -1, -1):
        area = problem.parent[start + i]
        variance = variances[1 if area >= 0 else owner]
        inflation = 1 + variance * room[i, 0]
        density += 0.5 * variance * room[i, 1] ** 2 / inflation
        product *= inflation
        if product > 1e100:  # one log serves many
            density, product = density - 0.5 * math.log(product), 1.0
        if area >= 0:
            room[area, 0] += room[i, 0] / inflation
            room[area, 1] += room[i, 1] / inflation
    return density - 0.5 * math.log(product)


@helper
def draw_effects(
    rng: Generator, problem: Problem, state: State, block: int, weights: Floats, pulls: Floats
) -> None:
    """Draw one indexed block of the mean, or the areas with their clusters."""
    n_dense, inner = problem.fixed_precision.size, block if block else problem.n_nested - 1
    start, stop = problem.starts[block], problem.starts[inner + 1]
    effects, owner = state.coefficients[n_dense:], problem.owner[n_dense + start]
    own, room = np.zeros((stop - start, 2)), np.empty((stop - start, 2))
    codes = problem.codes[inner]
    multipliers = problem.multipliers[inner]
    groups = problem.codes[block]
    rest, variances = state.new_fitted, state.variances
    for j in range(rest.size):
        rest[j] = state.fitted[j] - multipliers[j] * effects[codes[j]]
        rest[j] -= effects[groups[j]] if inner != block else 0.0
        own[codes[j] - start, 0] += weights[j] * multipliers[j] ** 2
        own[codes[j] - start, 1] += multipliers[j] * (pulls[j] - weights[j] * rest[j])

    density, smallest = -math.inf, min(3 / math.sqrt(problem.starts[block + 1] - start), 1.0)
    for turn in range(0 if problem.tempered else 5 + 10 * (inner - block)):
        old_first, old_second = variances[owner], variances[owner + inner - block]
        step = math.exp(random_step(rng, smallest, 3.0) if turn else 0.0)
        if inner != block and turn % 3 == 2:  # along the ridge on which their sum is the same
            variances[1] = (old_first + old_second) / (1 + old_first / old_second / step)
            variances[0] = variances[1] * old_first / old_second / step
        else:
            variances[owner + (inner - block) * (turn % 3)] *= step
        proposed = _effects_density(problem, variances, owner, start, own, room)
        for k in range(owner, owner + inner - block + 1):
            proposed += variance_prior(problem, k, variances[k])
        if accepts(rng, proposed - density):
            density = proposed
        else:
            variances[owner], variances[owner + inner - block] = old_first, old_second

    _effects_density(problem, variances, owner, start, own, room)
    new, gains = np.empty(stop - start), np.zeros(stop - start)
    for i in range(new.size):
        area = problem.parent[start + i]
        c = 1 / (1 / variances[1 if area >= 0 else owner] + room[i, 0])
        pull = room[i, 1] - (room[i, 0] * new[area] if area >= 0 else 0.0)
        new[i] = c * pull + math.sqrt(c) * rng.standard_normal()
    for j in range(rest.size):
        rest[j] += multipliers[j] * new[codes[j] - start] + (
            new[groups[j]] if inner != block else 0
        )
    if problem.tempered:
        mismatch(problem, state, state.fitted, state.terms)
        mismatch(problem, state, rest, state.new_terms)
        for j in range(rest.size):
            gains[groups[j] - start] += state.new_terms[j] - state.terms[j]
    for i in range(new.size):
        area = problem.parent[start + i]
        gains[i] = gains[area] if area >= 0 else 1.0 if accepts(rng, gains[i]) else 0.0
        effects[start + i] = new[i] if gains[i] else effects[start + i]
    for j in range(rest.size):
        state.fitted[j] = rest[j] if gains[groups[j] - start] else state.fitted[j]
