"""Metropolis moves on the exact likelihood, with the latent variables summed out.

Each expects ``state.terms`` to hold the units' log likelihoods, and leaves it so.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.kernels.vectormath import vector_exp
from pymc_sae.sampling.gibbs.blockwise.state import (
    Generator,
    Problem,
    State,
    accepts,
    cholesky,
    components,
    copy,
    dot,
    helper,
    random_step,
    solve_lower,
    solve_upper,
    unit_terms,
    variance_prior,
)


@helper
def _gain(problem: Problem, state: State, law: Floats, to_mean: bool, to_spread: bool) -> float:
    """Give the rise in log likelihood from the new fitted values, log SDs or law."""
    fitted = state.new_fitted if to_mean else state.fitted
    log_sd = state.new_log_sd if to_spread else state.log_sd
    total = unit_terms(problem, law, fitted, log_sd, state.new_terms)
    for j in range(fitted.size):
        total -= state.terms[j]
    return total


@helper
def _law_prior(problem: Problem, law: Floats) -> float:
    """Give the prior density of the law's three numbers. That of log(second / first) is CDM's
    1/eta above 1, or GDM's eta/(1 + eta)**2.
    """  # noqa: D205
    first, second, p = components(law)
    narrow, (shape, scale) = min(first, second), problem.within_prior
    density = -shape * narrow - scale * math.exp(-narrow)
    density -= (problem.bounds[0] * math.exp(-narrow)) ** 2 + math.exp(narrow) / problem.bounds[1]
    if problem.components == 1:
        return density
    if abs(law[1]) > 30 or (problem.ordered and law[2] <= 0):
        return -math.inf
    density += math.log(p * (1 - p)) - abs(law[2])
    return density if problem.ordered else density - 2 * math.log1p(math.exp(-abs(law[2])))


@helper
def move_law(rng: Generator, problem: Problem, state: State) -> None:
    """Move the overall variance, and a mixture's weight and ratio."""
    new, width = np.empty(3), 1 / math.sqrt(problem.y.size)
    for turn in range(15 if problem.components == 2 else 4):
        copy(state.law, new)
        if problem.components == 1 or turn % 4 == 0:
            new[0] += random_step(rng, 2 * width, 6 * width if turn else 1.0)
        if problem.components == 2 and turn % 4:
            step = random_step(rng, min(6 * width, 0.5), 3.0)
            new[1] += step * rng.standard_normal()
            new[2] += step * rng.standard_normal() * 0.6
            if turn % 4 == 1:  # hold the overall variance, in place of the mean log variance
                old_first, old_second, old_p = components(state.law)
                first, second, p = components(new)
                old = old_p * math.exp(old_first) + (1 - old_p) * math.exp(old_second)
                new[0] += math.log(old / (p * math.exp(first) + (1 - p) * math.exp(second)))
        gain = _law_prior(problem, new) - _law_prior(problem, state.law)
        if gain > -math.inf and accepts(rng, gain + _gain(problem, state, new, False, False)):
            copy(new, state.law)
            copy(state.new_terms, state.terms)


@helper
def move_each_effect(rng: Generator, problem: Problem, state: State, block: int) -> None:
    """Step every effect of an indexed block, and accept each by its own units.

    In the mean the steps are as wide as the prior, for when either of two units is the outlier.
    """
    n_dense, to_mean = problem.fixed_precision.size, block < problem.n_mean_indexed
    start, stop = problem.starts[block], problem.starts[block + 1]
    effects = state.coefficients[n_dense + start : n_dense + stop]
    variance = state.variances[problem.owner[n_dense + start]]
    codes, multipliers = problem.codes[block], problem.multipliers[block]
    old, new = (state.fitted, state.new_fitted) if to_mean else (state.log_sd, state.new_log_sd)
    steps, gains = np.zeros(effects.size), np.empty(effects.size)
    for j in range(0 if to_mean else old.size):
        steps[codes[j] - start] += 2 * problem.power[j] * multipliers[j] ** 2
    for i in range(effects.size):
        steps[i] = (
            (1.0 if to_mean else 2.4) * rng.standard_normal() / math.sqrt(1 / variance + steps[i])
        )
        gains[i] = (effects[i] ** 2 - (effects[i] + steps[i]) ** 2) / (2 * variance)
    for j in range(old.size):
        new[j] = old[j] + multipliers[j] * steps[codes[j] - start]
    _gain(problem, state, state.law, to_mean, not to_mean)
    for j in range(old.size):
        gains[codes[j] - start] += state.new_terms[j] - state.terms[j]
    for i in range(effects.size):
        gains[i] = 1.0 if accepts(rng, gains[i]) else 0.0
        effects[i] += gains[i] * steps[i]
    for j in range(old.size):
        if gains[codes[j] - start]:
            old[j], state.terms[j] = new[j], state.new_terms[j]


@helper
def recentre_spread(rng: Generator, problem: Problem, state: State, block: int) -> None:
    """Trade an indexed block's mean log SD against the law's, which changes no unit's density."""
    n_dense = problem.fixed_precision.size
    start, stop = n_dense + problem.starts[block], n_dense + problem.starts[block + 1]
    effects, total, new = state.coefficients[start:stop], 0.0, state.law.copy()
    for i in range(effects.size):
        total += effects[i]
    doubt = math.sqrt(state.variances[problem.owner[start]] / effects.size)
    shift = total / effects.size + doubt * rng.standard_normal()
    new[0] += 2 * shift
    is_plain = True
    for multiplier in problem.multipliers[block]:
        is_plain = is_plain and multiplier == 1
    if is_plain and accepts(rng, _law_prior(problem, new) - _law_prior(problem, state.law)):
        state.law[0] = new[0]
        for i in range(effects.size):
            effects[i] -= shift
        for j in range(state.log_sd.size):
            state.log_sd[j] -= shift


@helper
def _spread_drift(
    problem: Problem, state: State, log_sd: Floats, gamma: Floats, prior: Floats, out: Floats
) -> float:
    """Write the log posterior's gradient in the spread's coefficients; give their log prior."""
    first, second, _ = components(state.law)
    offset = state.law[1] + 0.5 * (second - first) if problem.components == 2 else 700.0
    narrow, wide, scores = math.exp(-first), math.exp(-second), state.new_fitted
    y, fitted, blur, power = problem.y, state.fitted, problem.blur, problem.power
    for j in range(y.size):
        square = ((y[j] - fitted[j]) ** 2 + blur[j]) * vector_exp(-2 * log_sd[j])
        is_second = 1 / (1 + vector_exp(offset - 0.5 * (narrow - wide) * square))
        scores[j] = power[j] * (square * (narrow + is_second * (wide - narrow)) - 1)
    density = 0.0
    for a in range(gamma.size):
        out[a], density = -prior[a] * gamma[a], density - 0.5 * prior[a] * gamma[a] ** 2
    for j in range(y.size):
        z = problem.z[j]
        for a in range(gamma.size):
            out[a] += scores[j] * z[a]
    return density


@helper
def move_spread(rng: Generator, problem: Problem, state: State) -> None:
    """Move the spread's dense coefficients by Langevin steps, scaled by their information."""
    p, size = problem.x.shape[1], problem.z.shape[1]
    gamma = state.coefficients[p : p + size]
    factor = problem.z_information.copy()
    work = np.empty((5, size))
    prior, drift, new_drift, step, new = work[0], work[1], work[2], work[3], work[4]
    for a in range(size):
        owner = problem.owner[p + a]
        prior[a] = problem.fixed_precision[p + a] if owner < 0 else 1 / state.variances[owner]
        factor[a, a] += prior[a]
    cholesky(factor)
    density = _spread_drift(problem, state, state.log_sd, gamma, prior, drift)
    solve_lower(factor, drift)
    for turn in range(3):
        # A rate of 1 is a whole Newton step. Small ones serve far from the mode.
        rate = 0.02 ** rng.random() if turn == 0 else 0.4 + 0.6 * rng.random()
        variance, gain = rate * (2 - rate), 0.0
        for a in range(size):
            noise = rng.standard_normal()
            new[a] = step[a] = rate * drift[a] + math.sqrt(variance) * noise
            gain += 0.5 * noise**2
        solve_upper(factor, new)
        for j in range(state.log_sd.size):
            state.new_log_sd[j] = state.log_sd[j] + dot(new, problem.z[j])
        for a in range(size):
            new[a] += gamma[a]
        proposed = _spread_drift(problem, state, state.new_log_sd, new, prior, new_drift)
        solve_lower(factor, new_drift)
        for a in range(size):
            gain -= 0.5 * (step[a] + rate * new_drift[a]) ** 2 / variance
        if accepts(rng, gain + proposed - density + _gain(problem, state, state.law, False, True)):
            density = proposed
            copy(new, gamma)
            copy(new_drift, drift)
            copy(state.new_log_sd, state.log_sd)
            copy(state.new_terms, state.terms)


@helper
def move_variance(rng: Generator, problem: Problem, state: State, k: int, share: Floats) -> None:
    """Move a variance given its coefficients, and then together with them.

    The first serves when the data fix the coefficients, and the second when they do not.
    """
    start, stop = problem.spans[k, 0], problem.spans[k, 1]
    own = state.coefficients[start:stop]
    p = problem.x.shape[1]
    n_dense = problem.fixed_precision.size
    squares, density, width = dot(own, own), -math.inf, 1 / math.sqrt(own.size)
    for turn in range(5):
        variance = state.variances[k] * math.exp(
            random_step(rng, 2 * width, 5 * width) if turn else 0
        )
        proposed = variance_prior(problem, k, variance)
        proposed -= 0.5 * (own.size * math.log(variance) + squares / variance)
        if accepts(rng, proposed - density):
            state.variances[k], density = variance, proposed

    block = 0
    while n_dense + problem.starts[block + 1] <= start:
        block += 1
    to_mean = start < p or (start >= n_dense and block < problem.n_mean_indexed)
    for j in range(share.size):
        if start >= n_dense:
            share[j] = (
                problem.multipliers[block, j]
                * state.coefficients[n_dense + problem.codes[block, j]]
            )
        else:
            share[j] = dot(own, problem.x[j, start:] if to_mean else problem.z[j, start - p :])
    old, new = (state.fitted, state.new_fitted) if to_mean else (state.log_sd, state.new_log_sd)
    for _ in range(3):
        factor = math.exp(random_step(rng, 0.1, 1.5))
        for j in range(share.size):
            new[j] = old[j] + (factor - 1) * share[j]
        gain = _gain(problem, state, state.law, to_mean, not to_mean)
        gain += variance_prior(problem, k, state.variances[k] * factor**2)
        if accepts(rng, gain - variance_prior(problem, k, state.variances[k])):
            state.variances[k] *= factor**2
            for a in range(own.size):
                own[a] *= factor
            for j in range(share.size):
                share[j] *= factor
            copy(new, old)
            copy(state.new_terms, state.terms)


@helper
def share_nested_effects(rng: Generator, problem: Problem, state: State) -> None:
    """Hold each cluster's area effect plus its own; move both variances, and split them afresh."""
    effects, variances = state.coefficients[problem.fixed_precision.size :], state.variances
    m, stop = problem.starts[1], problem.starts[2]
    counts, sums, within, density = np.zeros(m), np.zeros(m), 0.0, -math.inf
    for i in range(m, stop):
        counts[problem.parent[i]] += 1
        sums[problem.parent[i]] += effects[i]
    for i in range(m, stop):
        within += (effects[i] - sums[problem.parent[i]] / counts[problem.parent[i]]) ** 2
        effects[i] += effects[problem.parent[i]]
    for turn in range(8):
        ratio = variances[1] / variances[0] * math.exp(random_step(rng, 0.2, 3.0) if turn else 0.0)
        first = (variances[0] + variances[1]) / (1 + ratio)
        proposed = variance_prior(problem, 0, first) + variance_prior(problem, 1, first * ratio)
        proposed -= 0.5 * ((stop - m) * math.log(first * ratio) + within / (first * ratio))
        for i in range(m):
            if counts[i]:
                mean = effects[i] + sums[i] / counts[i]
                proposed -= 0.5 * math.log1p(counts[i] / ratio)
                proposed -= 0.5 * mean**2 / (first + first * ratio / counts[i])
        if accepts(rng, proposed - density):
            variances[0], variances[1], density = first, first * ratio, proposed
    for i in range(m):
        c = 1 / (1 / variances[0] + counts[i] / variances[1])
        pull = (counts[i] * effects[i] + sums[i]) / variances[1]
        effects[i] = c * pull + math.sqrt(c) * rng.standard_normal()
    for i in range(m, stop):
        effects[i] -= effects[problem.parent[i]]


@helper
def move_along_ridge(rng: Generator, problem: Problem, state: State, k: int) -> None:
    """Propose a place along a ridge from the priors, which are all that change much along it."""
    direction, coefficients, precision, pull = problem.ridges[k], state.coefficients, 0.0, 0.0
    for a in range(direction.size):
        owner = problem.owner[a]
        prior = problem.fixed_precision[a] if owner < 0 else 1 / state.variances[owner]
        precision += prior * direction[a] ** 2
        pull -= prior * direction[a] * coefficients[a]
    step = pull / precision + rng.standard_normal() / math.sqrt(precision)
    for j in range(state.fitted.size):
        state.new_fitted[j] = state.fitted[j] + step * problem.ridge_effects[k, j]
    if accepts(rng, _gain(problem, state, state.law, True, False)):
        for a in range(direction.size):
            coefficients[a] += step * direction[a]
        copy(state.new_fitted, state.fitted)
        copy(state.new_terms, state.terms)
