"""One sweep through the conditionals, repeated."""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.compile.jit import kernel
from pymc_sae.sampling.gibbs.paper.collapsed import move_errors, move_sigma2_v, move_v
from pymc_sae.sampling.gibbs.paper.conditionals import (
    draw_beta,
    draw_eta,
    draw_p,
    draw_v,
    draw_variance,
    draw_z,
    unit_errors,
    weighted_sums,
)


class Problem(NamedTuple):
    """Standardised data for the sampled areas, and the priors."""

    rows: Floats  # (unit, 1 + coef + 1): one, x and y
    columns: Floats  # (coef + 1, unit): x and y
    starts: Ints
    scatter: Floats  # of rows
    sums: Floats  # of rows, by area
    mixture: bool
    ordered: bool
    between_prior: tuple[float, float]  # inverse gamma's; flat is (-1, 0)
    within_prior: tuple[float, float]  # 1/s is (0, 0)


@kernel()
def sweep(
    rng: np.random.Generator, problem: Problem, state: Floats, is_second: Floats, out: Floats
) -> None:
    """Advance ``state`` = (sigma2_v, sigma2_1, eta, p), filling ``out`` with (beta, v, state)."""
    sigma2_v, first, eta, p = state[0], state[1], state[2], state[3]
    n, q, m = is_second.size, problem.rows.shape[1] - 2, problem.starts.size - 1
    squares, precisions, pulls = np.empty(n), np.empty(m), np.empty(m)
    between_shape, between_scale = problem.between_prior
    within_shape, within_scale = problem.within_prior
    for row in range(out.shape[0]):
        beta, v = out[row, :q], out[row, q : q + m]
        scatter, sums = weighted_sums(
            problem.rows,
            problem.starts,
            is_second,
            problem.scatter,
            problem.sums,
            first,
            eta * first,
        )
        draw_beta(rng, scatter, sums, sigma2_v, beta)
        for i in range(m):
            precisions[i], pulls[i] = sums[i, 0], sums[i, q + 1]
            for k in range(q):
                pulls[i] -= sums[i, k + 1] * beta[k]
        sigma2_v = move_sigma2_v(rng, sigma2_v, precisions, pulls, between_shape, between_scale)
        draw_v(rng, precisions, pulls, sigma2_v, v)
        effects = 0.0
        for i in range(m):
            effects += v[i] ** 2
        sigma2_v = draw_variance(rng, float(m), effects, between_shape, between_scale)

        unit_errors(problem.columns, problem.starts, beta, v, squares)
        if problem.mixture:
            move_v(rng, problem.starts, squares, v, sigma2_v, first, eta * first, p)
        for j in range(n):
            squares[j] *= squares[j]
        if problem.mixture:
            first, eta, p = move_errors(rng, squares, first, eta, p, problem.ordered)
            count, first_squares, second_squares = draw_z(
                rng, squares, first, eta * first, p, is_second
            )
            p = draw_p(rng, n - count, count)
            first = draw_variance(rng, float(n), first_squares + second_squares / eta, 0.0, 0.0)
            eta = draw_eta(rng, eta, count, second_squares / first, problem.ordered)
        else:
            first = draw_variance(rng, float(n), squares.sum(), within_shape, within_scale)
        state[0], state[1], state[2], state[3] = sigma2_v, first, eta, p
        for k in range(4):
            out[row, q + m + k] = state[k]
