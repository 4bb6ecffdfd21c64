"""Drawing the mean's dense coefficients, with the areas and clusters integrated out.

Here w is a unit's precision given the latent variables, and y is its working response less its
crossed effects, which are those of the mean's indexed blocks other than areas and clusters.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae._runtime.kernels.blas import add_scatter
from pymc_sae.sampling.gibbs.blockwise.densities import (
    coefficient_prior_precision,
    variance_log_prior,
)
from pymc_sae.sampling.gibbs.blockwise.latent import weighting_correction
from pymc_sae.sampling.gibbs.blockwise.linear_algebra import (
    cholesky,
    copy,
    dot,
    solve_lower,
    solve_upper,
)
from pymc_sae.sampling.gibbs.blockwise.metropolis import accepts, random_step
from pymc_sae.sampling.gibbs.blockwise.state import (
    AREAS,
    CLUSTERS,
    Generator,
    PartData,
    State,
    allocating,
    helper,
)

_BUFFER_ROWS = 256  # rows in one matrix product

# Metropolis steps on a dense block's log variance: how many, and the range of their SDs.
_VARIANCE_PROPOSALS = 3
_SMALLEST_VARIANCE_STEP = 0.7
_LARGEST_VARIANCE_STEP = 3.0

# A weighted mixture's proposals of the dense coefficients: how many, and the least share of the
# quarter turn from the present value to an independent draw. Shorter ones are accepted more often.
_WEIGHTED_PROPOSALS = 4
_LEAST_TURN = 0.15


@allocating
def _add_units(
    part: PartData,
    state: State,
    precisions: Floats,
    canonical_means: Floats,
    scatter: Floats,
    sums: Floats,
) -> None:
    """Add each unit to the scatter's lower triangle, and to the sums of its cluster or area."""
    n, p = part.x.shape
    effects = state.coefficients[part.fixed_precision.size :]
    innermost_codes = part.codes[part.n_nested - 1]
    buffer = np.empty((min(_BUFFER_ROWS, n), p + 1))
    for start in range(0, n, _BUFFER_ROWS):
        rows = buffer[: min(_BUFFER_ROWS, n - start)]
        for offset in range(len(rows)):
            j = start + offset
            row = rows[offset]
            x = part.x[j]
            group_sums = sums[innermost_codes[j]]
            root_precision = math.sqrt(precisions[j])
            canonical_mean = canonical_means[j]
            for block in range(part.n_nested, part.n_mean_indexed):
                effect = effects[part.codes[block, j]]
                canonical_mean -= precisions[j] * part.multipliers[block, j] * effect
            for k in range(p):
                row[k] = root_precision * x[k]
                group_sums[k] += precisions[j] * x[k]
            row[p] = canonical_mean / root_precision if root_precision > 0 else 0.0
            group_sums[p] += canonical_mean
            group_sums[p + 1] += precisions[j]
        add_scatter(rows, 1.0, scatter)


@allocating
def _integrate_out_nested(part: PartData, state: State, scatter: Floats, sums: Floats) -> None:
    """Take each cluster's and area's share from the scatter, and add clusters' sums to areas'."""
    p = part.x.shape[1]
    n_groups = len(sums)
    buffer = np.empty((min(_BUFFER_ROWS, n_groups), p + 1))
    for start in range(0, n_groups, _BUFFER_ROWS):
        rows = buffer[: min(_BUFFER_ROWS, n_groups - start)]
        for offset in range(len(rows)):
            i = n_groups - 1 - start - offset  # backwards, so that clusters precede their areas
            row = rows[offset]
            group_sums = sums[i]
            area = part.parent[i]
            variance = state.variances[CLUSTERS if area >= 0 else AREAS]
            shrinkage = 1 / (1 + variance * group_sums[p + 1])
            for k in range(p + 1):
                row[k] = math.sqrt(variance * shrinkage) * group_sums[k]
            if area >= 0:
                area_sums = sums[area]
                for k in range(p + 2):
                    area_sums[k] += shrinkage * group_sums[k]
        add_scatter(rows, -1.0, scatter)


@allocating
def collapsed_scatter(
    part: PartData, state: State, precisions: Floats, canonical_means: Floats
) -> tuple[Floats, Floats]:
    """Return the scatter of (x, y) with areas and clusters integrated out, and the sums by those.

    A row of sums is that of (w x, w y, w). An area's have its clusters integrated out.
    """
    p = part.x.shape[1]
    scatter = np.zeros((p + 1, p + 1))
    sums = np.zeros((part.starts[part.n_nested], p + 2))
    _add_units(part, state, precisions, canonical_means, scatter, sums)
    _integrate_out_nested(part, state, scatter, sums)
    for i in range(p + 1):
        for j in range(i):
            scatter[j, i] = scatter[i, j]
    return scatter, sums


@helper
def _factor_conditional(
    part: PartData, state: State, scatter: Floats, positions: Ints, factor: Floats, mean: Floats
) -> float:
    """Find the normal conditional of the coefficients at ``positions``, given the other ones.

    Write its precision's Cholesky factor L, and its whitened mean, which is L' times the mean.
    Return the log likelihood with those coefficients integrated out.
    """
    p = part.x.shape[1]
    beta = state.coefficients
    log_marginal = 0.0
    for i in range(positions.size):
        row = scatter[positions[i]]
        # The canonical mean is x'w(y - x beta), with these coefficients' share put back.
        mean[i] = row[p] - dot(row[:p], beta)
        for j in range(positions.size):
            factor[i, j] = row[positions[j]]
            mean[i] += row[positions[j]] * beta[positions[j]]
        factor[i, i] += coefficient_prior_precision(part, state, positions[i])
        owner = part.owner[positions[i]]
        if owner >= 0:
            log_marginal -= 0.5 * math.log(state.variances[owner])
    log_marginal -= cholesky(factor)
    solve_lower(factor, mean)
    return log_marginal + 0.5 * dot(mean, mean)


@allocating
def _formula_and_block(part: PartData, k: int) -> Ints:
    """Return the positions of the leading coefficients with fixed priors, then of variance k's."""
    n_fixed = 0
    while n_fixed < part.x.shape[1] and part.owner[n_fixed] < 0:
        n_fixed += 1
    start, stop = part.spans[k]
    positions = np.empty(n_fixed + stop - start, np.int64)
    for i in range(n_fixed):
        positions[i] = i
    for i in range(stop - start):
        positions[n_fixed + i] = start + i
    return positions


@allocating
def move_dense_variance(
    rng: Generator, part: PartData, state: State, scatter: Floats, k: int
) -> None:
    """Move variance k with its block and the formula's coefficients integrated out; redraw them."""
    positions = _formula_and_block(part, k)
    factor = np.empty((positions.size, positions.size))
    whitened = np.empty(positions.size)
    log_density = -math.inf
    is_accepted = True
    for turn in range(1 + _VARIANCE_PROPOSALS):
        old_variance = state.variances[k]
        if turn > 0:
            step = random_step(rng, _SMALLEST_VARIANCE_STEP, _LARGEST_VARIANCE_STEP)
            state.variances[k] *= math.exp(step)
        new_log_density = _factor_conditional(part, state, scatter, positions, factor, whitened)
        new_log_density += variance_log_prior(part, k, state.variances[k])
        is_accepted = accepts(rng, new_log_density - log_density)
        if is_accepted:
            log_density = new_log_density
        else:
            state.variances[k] = old_variance
    if not is_accepted:  # the factor is that of a rejected variance
        _factor_conditional(part, state, scatter, positions, factor, whitened)

    draw = whitened
    for i in range(positions.size):
        draw[i] += rng.standard_normal()
    solve_upper(factor, draw)
    for i in range(positions.size):
        state.coefficients[positions[i]] = draw[i]


@helper
def write_fitted(part: PartData, coefficients: Floats, out: Floats) -> None:
    """Write every unit's fitted value."""
    effects = coefficients[part.fixed_precision.size :]
    for j in range(out.size):
        out[j] = dot(part.x[j], coefficients)
    for block in range(part.n_mean_indexed):
        codes = part.codes[block]
        multipliers = part.multipliers[block]
        for j in range(out.size):
            out[j] += multipliers[j] * effects[codes[j]]


@helper
def _draw_deviation(rng: Generator, factor: Floats, out: Floats) -> None:
    """Write a normal draw with mean 0, whose precision has the Cholesky factor given."""
    for k in range(out.size):
        out[k] = rng.standard_normal()
    solve_upper(factor, out)


@helper
def _carry_nested_effects(
    part: PartData, state: State, sums: Floats, beta_change: Floats, new_coefficients: Floats
) -> None:
    """Write each area and cluster effect, moved as far as its conditional mean moves."""
    p = part.x.shape[1]
    effects = state.coefficients[part.fixed_precision.size :]
    new_effects = new_coefficients[part.fixed_precision.size :]
    for i in range(len(sums)):
        area = part.parent[i]
        data_precision = sums[i, p + 1]
        canonical_mean_fall = dot(beta_change, sums[i])
        if area >= 0:
            canonical_mean_fall += data_precision * (new_effects[area] - effects[area])
        variance = state.variances[CLUSTERS if area >= 0 else AREAS]
        conditional_variance = 1 / (1 / variance + data_precision)
        new_effects[i] = effects[i] - conditional_variance * canonical_mean_fall


@allocating
def _move_weighted_mixture(
    rng: Generator, part: PartData, state: State, sums: Floats, factor: Floats, mean: Floats
) -> None:
    """Propose dense coefficients part of the way to a new normal draw, and accept or reject them.

    The proposal keeps that normal invariant, so only the weighting correction decides.
    """
    current = state.coefficients
    new = current.copy()
    deviation = np.empty(mean.size)
    change = np.empty(mean.size)
    correction = weighting_correction(part, state, state.fitted, state.log_density)
    for _ in range(_WEIGHTED_PROPOSALS):
        _draw_deviation(rng, factor, deviation)
        angle = math.pi / 2 * (_LEAST_TURN + (1 - _LEAST_TURN) * rng.random())
        for k in range(mean.size):
            kept = math.cos(angle) * (current[k] - mean[k])
            new[k] = mean[k] + kept + math.sin(angle) * deviation[k]
            change[k] = new[k] - current[k]
        _carry_nested_effects(part, state, sums, change, new)
        write_fitted(part, new, state.new_fitted)
        new_correction = weighting_correction(part, state, state.new_fitted, state.new_log_density)
        if accepts(rng, new_correction - correction):
            correction = new_correction
            copy(new, current)
            copy(state.new_fitted, state.fitted)


@allocating
def draw_dense(rng: Generator, part: PartData, state: State, scatter: Floats, sums: Floats) -> None:
    """Draw all the mean's dense coefficients together. The fitted values may be left stale."""
    p = part.x.shape[1]
    factor = np.empty((p, p))
    mean = np.empty(p)
    _factor_conditional(part, state, scatter, np.arange(p), factor, mean)
    solve_upper(factor, mean)
    if part.is_weighted_mixture:
        _move_weighted_mixture(rng, part, state, sums, factor, mean)
        return
    deviation = np.empty(p)
    _draw_deviation(rng, factor, deviation)
    for k in range(p):
        state.coefficients[k] = mean[k] + deviation[k]
