"""Drawing the mean's indexed effects and their variances, given the latent variables.

An effect's evidence is the likelihood that its units give it: a normal one, held as a precision
and a canonical mean.
"""

import math
from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae.sampling.gibbs.blockwise.densities import variance_log_prior
from pymc_sae.sampling.gibbs.blockwise.latent import weighting_correction
from pymc_sae.sampling.gibbs.blockwise.linear_algebra import copy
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

# The columns of an array of evidence.
_PRECISION = 0
_CANONICAL_MEAN = 1

# Metropolis steps on log variances: how many for one variance, and for areas with clusters.
_SINGLE_PROPOSALS = 4
_NESTED_PROPOSALS = 14
# The range of their SDs. That of m well-measured effects' log variance is about sqrt(2 / m).
_SMALLEST_STEP_TIMES_ROOT_M = 3
_LARGEST_STEP = 3.0

# The directions of steps for areas with clusters, which take turns.
_AREA_VARIANCE = 0
_CLUSTER_VARIANCE = 1
_RATIO_AT_FIXED_SUM = 2  # with few clusters an area, the data fix little but the sum
_N_DIRECTIONS = 3

_LARGEST_PRODUCT = 1e100  # factors are multiplied up to this, so that one log serves many


class _EffectSet(NamedTuple):
    """Effects that are drawn together: an indexed block, with its clusters if it is the areas."""

    block: int
    has_clusters: bool
    innermost: int  # the block of clusters, or else ``block`` itself
    start: int  # among all the effects
    stop: int
    owner: int  # the position of the variance of ``block``


@helper
def _effect_set(part: PartData, block: int) -> _EffectSet:
    has_clusters = block == AREAS and part.has_clusters
    innermost = CLUSTERS if has_clusters else block
    start = part.starts[block]
    stop = part.starts[innermost + 1]
    owner = part.owner[part.fixed_precision.size + start]
    return _EffectSet(block, has_clusters, innermost, start, stop, owner)


@allocating
def _gather_evidence(
    part: PartData,
    state: State,
    drawn: _EffectSet,
    precisions: Floats,
    canonical_means: Floats,
) -> Floats:
    """Return each effect's evidence. An area with clusters has none apart from theirs.

    The fitted values without these effects are left in ``state.new_fitted``.
    """
    effects = state.coefficients[part.fixed_precision.size :]
    codes = part.codes[drawn.innermost]
    multipliers = part.multipliers[drawn.innermost]
    area_codes = part.codes[AREAS]
    rest = state.new_fitted
    evidence = np.zeros((drawn.stop - drawn.start, 2))
    for j in range(rest.size):
        rest[j] = state.fitted[j] - multipliers[j] * effects[codes[j]]
        if drawn.has_clusters:
            rest[j] -= effects[area_codes[j]]
        i = codes[j] - drawn.start
        weighted_residual = canonical_means[j] - precisions[j] * rest[j]
        evidence[i, _PRECISION] += precisions[j] * multipliers[j] ** 2
        evidence[i, _CANONICAL_MEAN] += multipliers[j] * weighted_residual
    return evidence


@helper
def _integrate_out(
    part: PartData, variances: Floats, drawn: _EffectSet, evidence: Floats, collapsed: Floats
) -> float:
    """Return the log likelihood of the variances, with the effects integrated out.

    ``collapsed`` is left with the evidence, an area's now including what its clusters pass up.
    """
    for i in range(len(evidence)):
        collapsed[i, _PRECISION] = evidence[i, _PRECISION]
        collapsed[i, _CANONICAL_MEAN] = evidence[i, _CANONICAL_MEAN]
    log_marginal = 0.0
    product = 1.0
    for i in range(len(evidence) - 1, -1, -1):  # backwards, so that clusters precede their areas
        area = part.parent[drawn.start + i]
        variance = variances[CLUSTERS if area >= 0 else drawn.owner]
        inflation = 1 + variance * collapsed[i, _PRECISION]
        log_marginal += 0.5 * variance * collapsed[i, _CANONICAL_MEAN] ** 2 / inflation
        product *= inflation
        if product > _LARGEST_PRODUCT:
            log_marginal -= 0.5 * math.log(product)
            product = 1.0
        if area >= 0:
            collapsed[area, _PRECISION] += collapsed[i, _PRECISION] / inflation
            collapsed[area, _CANONICAL_MEAN] += collapsed[i, _CANONICAL_MEAN] / inflation
    return log_marginal - 0.5 * math.log(product)


@helper
def _step_nested_variances(variances: Floats, direction: int, factor: float) -> None:
    """Multiply by ``factor`` the areas' variance, the clusters', or the second over the first."""
    area_variance = variances[AREAS]
    cluster_variance = variances[CLUSTERS]
    if direction == _AREA_VARIANCE:
        variances[AREAS] = area_variance * factor
    elif direction == _CLUSTER_VARIANCE:
        variances[CLUSTERS] = cluster_variance * factor
    elif direction == _RATIO_AT_FIXED_SUM:
        total = area_variance + cluster_variance
        variances[CLUSTERS] = total / (1 + area_variance / cluster_variance / factor)
        variances[AREAS] = variances[CLUSTERS] * area_variance / cluster_variance / factor


@allocating
def _move_variances(
    rng: Generator, part: PartData, variances: Floats, drawn: _EffectSet, evidence: Floats
) -> None:
    """Move the effects' one or two variances by Metropolis steps, with them integrated out."""
    n_proposals = _NESTED_PROPOSALS if drawn.has_clusters else _SINGLE_PROPOSALS
    m = part.starts[drawn.block + 1] - drawn.start
    smallest_step = min(_SMALLEST_STEP_TIMES_ROOT_M / math.sqrt(m), 1.0)
    collapsed = np.empty(evidence.shape)
    new = np.empty(variances.size)
    log_density = -math.inf
    for turn in range(1 + n_proposals):
        copy(variances, new)
        if turn > 0:
            factor = math.exp(random_step(rng, smallest_step, _LARGEST_STEP))
            if drawn.has_clusters:
                _step_nested_variances(new, turn % _N_DIRECTIONS, factor)
            else:
                new[drawn.owner] *= factor
        new_log_density = _integrate_out(part, new, drawn, evidence, collapsed)
        new_log_density += variance_log_prior(part, drawn.owner, new[drawn.owner])
        if drawn.has_clusters:
            new_log_density += variance_log_prior(part, CLUSTERS, new[CLUSTERS])
        if accepts(rng, new_log_density - log_density):
            log_density = new_log_density
            copy(new, variances)


@allocating
def _draw_conditional(
    rng: Generator, part: PartData, variances: Floats, drawn: _EffectSet, evidence: Floats
) -> Floats:
    """Return a normal draw of the effects: the areas first, then each cluster given its area."""
    collapsed = np.empty(evidence.shape)
    _integrate_out(part, variances, drawn, evidence, collapsed)
    new_effects = np.empty(len(evidence))
    for i in range(new_effects.size):
        area = part.parent[drawn.start + i]
        prior_variance = variances[CLUSTERS if area >= 0 else drawn.owner]
        variance = 1 / (1 / prior_variance + collapsed[i, _PRECISION])
        canonical_mean = collapsed[i, _CANONICAL_MEAN]
        if area >= 0:
            canonical_mean -= collapsed[i, _PRECISION] * new_effects[area]
        new_effects[i] = variance * canonical_mean + math.sqrt(variance) * rng.standard_normal()
    return new_effects


@helper
def _add_effects(part: PartData, drawn: _EffectSet, new_effects: Floats, fitted: Floats) -> None:
    """Add these effects to fitted values that are without them."""
    codes = part.codes[drawn.innermost]
    multipliers = part.multipliers[drawn.innermost]
    area_codes = part.codes[AREAS]
    for j in range(fitted.size):
        area_effect = new_effects[area_codes[j]] if drawn.has_clusters else 0.0
        fitted[j] += multipliers[j] * new_effects[codes[j] - drawn.start] + area_effect


@allocating
def _accept_effects(
    rng: Generator, part: PartData, state: State, drawn: _EffectSet, new_effects: Floats
) -> None:
    """Take the new effects and ``state.new_fitted``. Only a weighted mixture rejects any.

    Each effect is judged by its units, and a cluster shares the fate of its area.
    """
    effects = state.coefficients[part.fixed_precision.size :]
    codes = part.codes[drawn.block]
    log_ratios = np.zeros(new_effects.size)
    if part.is_weighted_mixture:
        weighting_correction(part, state, state.fitted, state.log_density)
        weighting_correction(part, state, state.new_fitted, state.new_log_density)
        for j in range(codes.size):
            log_ratios[codes[j] - drawn.start] += state.new_log_density[j] - state.log_density[j]
    is_accepted = np.empty(new_effects.size, np.bool_)
    for i in range(new_effects.size):
        area = part.parent[drawn.start + i]
        is_accepted[i] = is_accepted[area] if area >= 0 else accepts(rng, log_ratios[i])
        if is_accepted[i]:
            effects[drawn.start + i] = new_effects[i]
    for j in range(codes.size):
        if is_accepted[codes[j] - drawn.start]:
            state.fitted[j] = state.new_fitted[j]


@allocating
def draw_effects(
    rng: Generator,
    part: PartData,
    state: State,
    block: int,
    precisions: Floats,
    canonical_means: Floats,
) -> None:
    """Draw one indexed block of the mean, or the areas with their clusters."""
    drawn = _effect_set(part, block)
    evidence = _gather_evidence(part, state, drawn, precisions, canonical_means)
    if not part.is_weighted_mixture:  # whose effects cannot be integrated out
        _move_variances(rng, part, state.variances, drawn, evidence)
    new_effects = _draw_conditional(rng, part, state.variances, drawn, evidence)
    _add_effects(part, drawn, new_effects, state.new_fitted)
    _accept_effects(rng, part, state, drawn, new_effects)
