"""Metropolis moves on the exact likelihood, with the latent variables summed out.

Each expects ``state.log_density`` to hold the units' log likelihoods, and leaves it so.
"""

import math

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.sampling.gibbs.blockwise.densities import (
    coefficient_prior_precision,
    log_likelihood_ratio,
    variance_log_prior,
)
from pymc_sae.sampling.gibbs.blockwise.linear_algebra import copy, dot
from pymc_sae.sampling.gibbs.blockwise.metropolis import accepts, random_step
from pymc_sae.sampling.gibbs.blockwise.state import (
    AREAS,
    CLUSTERS,
    Generator,
    PartData,
    State,
    allocating,
    helper,
    inlined,
)

NORMAL_LOG_SD_INFORMATION = 2.0  # Fisher's, of one normal error on the log of its SD

_RANDOM_WALK_SCALE = 2.4  # in SDs: the most efficient step on a normal in one dimension

# Steps on a log variance given its m coefficients, when its SD is about sqrt(2 / m).
_CENTRED_PROPOSALS = 4
_SMALLEST_CENTRED_STEP = 2  # over sqrt(m)
_LARGEST_CENTRED_STEP = 5

# Steps on the log of a factor that multiplies both a block's SD and its coefficients.
_RESCALING_PROPOSALS = 3
_SMALLEST_RESCALING_STEP = 0.1
_LARGEST_RESCALING_STEP = 1.5

# Steps on the log of the clusters' variance over the areas'.
_RATIO_PROPOSALS = 7
_SMALLEST_RATIO_STEP = 0.2
_LARGEST_RATIO_STEP = 3.0


@inlined
def _predictor_log_ratio(part: PartData, state: State, in_mean: bool) -> float:
    """Return `log_likelihood_ratio` at the proposed fitted values, or else log SDs."""
    fitted = state.new_fitted if in_mean else state.fitted
    log_sd = state.log_sd if in_mean else state.new_log_sd
    return log_likelihood_ratio(part, state, state.error_parameters, fitted, log_sd)


@allocating
def _effect_steps(rng: Generator, part: PartData, block: int, variance: float) -> Floats:
    """Draw a random-walk step for each effect of an indexed block.

    In the mean the steps are as wide as the prior, for when either of two units is the outlier.
    In the spread they are scaled to each effect's posterior.
    """
    start = part.starts[block]
    information = np.zeros(part.starts[block + 1] - start)
    scale = 1.0
    if block >= part.n_mean_indexed:
        scale = _RANDOM_WALK_SCALE
        codes = part.codes[block]
        multipliers = part.multipliers[block]
        for j in range(codes.size):
            unit_information = NORMAL_LOG_SD_INFORMATION * part.likelihood_weight[j]
            information[codes[j] - start] += unit_information * multipliers[j] ** 2
    steps = information  # each is overwritten after its one use
    for i in range(steps.size):
        steps[i] = scale * rng.standard_normal() / math.sqrt(1 / variance + information[i])
    return steps


@allocating
def move_each_effect(rng: Generator, part: PartData, state: State, block: int) -> None:
    """Step every effect of an indexed block, and accept or reject each by its units."""
    n_dense = part.fixed_precision.size
    start = part.starts[block]
    stop = part.starts[block + 1]
    effects = state.coefficients[n_dense + start : n_dense + stop]
    variance = state.variances[part.owner[n_dense + start]]
    codes = part.codes[block]
    multipliers = part.multipliers[block]
    in_mean = block < part.n_mean_indexed
    predictor = state.fitted if in_mean else state.log_sd
    new_predictor = state.new_fitted if in_mean else state.new_log_sd

    steps = _effect_steps(rng, part, block, variance)
    for j in range(codes.size):
        new_predictor[j] = predictor[j] + multipliers[j] * steps[codes[j] - start]
    _predictor_log_ratio(part, state, in_mean)  # for the units' terms, which it writes

    log_ratios = np.empty(effects.size)
    for i in range(effects.size):
        log_ratios[i] = (effects[i] ** 2 - (effects[i] + steps[i]) ** 2) / (2 * variance)
    for j in range(codes.size):
        log_ratios[codes[j] - start] += state.new_log_density[j] - state.log_density[j]

    is_accepted = np.empty(effects.size, np.bool_)
    for i in range(effects.size):
        is_accepted[i] = accepts(rng, log_ratios[i])
        effects[i] += steps[i] if is_accepted[i] else 0.0
    for j in range(codes.size):
        if is_accepted[codes[j] - start]:
            predictor[j] = new_predictor[j]
            state.log_density[j] = state.new_log_density[j]


@helper
def _move_centred(
    rng: Generator, part: PartData, variances: Floats, k: int, coefficients: Floats
) -> None:
    """Move variance k given its coefficients."""
    m = coefficients.size
    sum_of_squares = dot(coefficients, coefficients)
    width = 1 / math.sqrt(m)
    log_density = -math.inf
    for turn in range(1 + _CENTRED_PROPOSALS):
        variance = variances[k]
        if turn > 0:
            step = random_step(rng, _SMALLEST_CENTRED_STEP * width, _LARGEST_CENTRED_STEP * width)
            variance *= math.exp(step)
        new_log_density = variance_log_prior(part, k, variance)
        new_log_density -= 0.5 * (m * math.log(variance) + sum_of_squares / variance)
        if accepts(rng, new_log_density - log_density):
            variances[k] = variance
            log_density = new_log_density


@helper
def _write_contributions(part: PartData, state: State, k: int, out: Floats) -> bool:
    """Write what variance k's block adds to each unit; return whether it adds that to the mean."""
    start, stop = part.spans[k]
    coefficients = state.coefficients[start:stop]
    p = part.x.shape[1]
    n_dense = part.fixed_precision.size
    if start < p:
        for j in range(out.size):
            out[j] = dot(coefficients, part.x[j, start:])
        return True
    if start < n_dense:
        for j in range(out.size):
            out[j] = dot(coefficients, part.z[j, start - p :])
        return False

    block = 0
    while n_dense + part.starts[block + 1] <= start:
        block += 1
    effects = state.coefficients[n_dense:]
    for j in range(out.size):
        out[j] = part.multipliers[block, j] * effects[part.codes[block, j]]
    return block < part.n_mean_indexed


@helper
def _move_noncentred(
    rng: Generator, part: PartData, state: State, k: int, coefficients: Floats
) -> None:
    """Move variance k, rescaling its coefficients so that they keep their size in prior SDs."""
    contributions = state.scratch
    in_mean = _write_contributions(part, state, k, contributions)
    predictor = state.fitted if in_mean else state.log_sd
    new_predictor = state.new_fitted if in_mean else state.new_log_sd
    for _ in range(_RESCALING_PROPOSALS):
        factor = math.exp(random_step(rng, _SMALLEST_RESCALING_STEP, _LARGEST_RESCALING_STEP))
        new_variance = state.variances[k] * factor**2
        for j in range(contributions.size):
            new_predictor[j] = predictor[j] + (factor - 1) * contributions[j]
        log_ratio = _predictor_log_ratio(part, state, in_mean)
        log_ratio += variance_log_prior(part, k, new_variance)
        log_ratio -= variance_log_prior(part, k, state.variances[k])
        if accepts(rng, log_ratio):
            state.variances[k] *= factor**2
            for i in range(coefficients.size):
                coefficients[i] *= factor
            for j in range(contributions.size):
                contributions[j] *= factor
            copy(new_predictor, predictor)
            copy(state.new_log_density, state.log_density)


@helper
def move_variance(rng: Generator, part: PartData, state: State, k: int) -> None:
    """Move variance k given its coefficients, and then together with them.

    The first serves when the data fix the coefficients, and the second when they do not.
    """
    start, stop = part.spans[k]
    coefficients = state.coefficients[start:stop]
    _move_centred(rng, part, state.variances, k, coefficients)
    _move_noncentred(rng, part, state, k, coefficients)


@helper
def _move_variance_ratio(
    rng: Generator,
    part: PartData,
    variances: Floats,
    area_effects: Floats,
    counts: Floats,
    sums: Floats,
    within_squares: float,
) -> None:
    """Move the ratio of the clusters' variance to the areas', with the sum of the two held.

    The likelihood is that of a one-way analysis of variance of the clusters' combined effects.
    ``counts`` and ``sums`` are of each area's cluster effects.
    """
    n_clusters = part.starts[CLUSTERS + 1] - part.starts[CLUSTERS]
    log_density = -math.inf
    for turn in range(1 + _RATIO_PROPOSALS):
        step = random_step(rng, _SMALLEST_RATIO_STEP, _LARGEST_RATIO_STEP) if turn > 0 else 0.0
        ratio = variances[CLUSTERS] / variances[AREAS] * math.exp(step)
        area_variance = (variances[AREAS] + variances[CLUSTERS]) / (1 + ratio)
        cluster_variance = area_variance * ratio
        new_log_density = variance_log_prior(part, AREAS, area_variance)
        new_log_density += variance_log_prior(part, CLUSTERS, cluster_variance)
        new_log_density -= 0.5 * n_clusters * math.log(cluster_variance)
        new_log_density -= 0.5 * within_squares / cluster_variance
        for i in range(area_effects.size):
            if counts[i] > 0:
                mean = area_effects[i] + sums[i] / counts[i]
                new_log_density -= 0.5 * math.log1p(counts[i] / ratio)
                new_log_density -= 0.5 * mean**2 / (area_variance + cluster_variance / counts[i])
        if accepts(rng, new_log_density - log_density):
            variances[AREAS] = area_variance
            variances[CLUSTERS] = cluster_variance
            log_density = new_log_density


@allocating
def share_nested_effects(rng: Generator, part: PartData, state: State) -> None:
    """Move the areas' and clusters' variances, and split each cluster's combined effect afresh.

    That is its area's effect plus its cluster effect. It is held, so the likelihood is unchanged.
    """
    effects = state.coefficients[part.fixed_precision.size :]
    variances = state.variances
    n_areas = part.starts[CLUSTERS]
    clusters = range(n_areas, part.starts[CLUSTERS + 1])
    counts = np.zeros(n_areas)
    sums = np.zeros(n_areas)
    for i in clusters:
        counts[part.parent[i]] += 1
        sums[part.parent[i]] += effects[i]
    within_squares = 0.0
    for i in clusters:
        area = part.parent[i]
        within_squares += (effects[i] - sums[area] / counts[area]) ** 2
    _move_variance_ratio(rng, part, variances, effects[:n_areas], counts, sums, within_squares)

    for i in clusters:
        effects[i] += effects[part.parent[i]]
    for i in range(n_areas):
        variance = 1 / (1 / variances[AREAS] + counts[i] / variances[CLUSTERS])
        canonical_mean = (counts[i] * effects[i] + sums[i]) / variances[CLUSTERS]
        effects[i] = variance * canonical_mean + math.sqrt(variance) * rng.standard_normal()
    for i in clusters:
        effects[i] -= effects[part.parent[i]]


@helper
def move_along_ridge(rng: Generator, part: PartData, state: State, ridge: int) -> None:
    """Propose a place along a ridge from the priors, which are all that change much along it."""
    direction = part.ridges[ridge]
    coefficients = state.coefficients
    precision = 0.0
    canonical_mean = 0.0
    for i in range(direction.size):
        prior_precision = coefficient_prior_precision(part, state, i)
        precision += prior_precision * direction[i] ** 2
        canonical_mean -= prior_precision * direction[i] * coefficients[i]
    step = canonical_mean / precision + rng.standard_normal() / math.sqrt(precision)
    for j in range(state.fitted.size):
        state.new_fitted[j] = state.fitted[j] + step * part.ridge_effects[ridge, j]
    log_ratio = log_likelihood_ratio(
        part, state, state.error_parameters, state.new_fitted, state.log_sd
    )
    if accepts(rng, log_ratio):
        for i in range(direction.size):
            coefficients[i] += step * direction[i]
        copy(state.new_fitted, state.fitted)
        copy(state.new_log_density, state.log_density)
