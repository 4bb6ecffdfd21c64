"""One sweep through the moves."""

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import kernel
from pymc_sae.sampling.gibbs.blockwise.dense import (
    collapsed_scatter,
    draw_dense,
    move_dense_variance,
    write_fitted,
)
from pymc_sae.sampling.gibbs.blockwise.densities import unit_log_likelihoods
from pymc_sae.sampling.gibbs.blockwise.effects import draw_effects
from pymc_sae.sampling.gibbs.blockwise.latent import draw_latent
from pymc_sae.sampling.gibbs.blockwise.linear_algebra import copy
from pymc_sae.sampling.gibbs.blockwise.moves import (
    move_along_ridge,
    move_each_effect,
    move_variance,
    share_nested_effects,
)
from pymc_sae.sampling.gibbs.blockwise.spread import (
    move_error_parameters,
    move_spread,
    recentre_spread,
)
from pymc_sae.sampling.gibbs.blockwise.state import (
    AREAS,
    Generator,
    PartData,
    State,
)
from pymc_sae.structure.families.base import LOGISTIC, TWO_NORMALS

# The spread's indexed blocks mix the slowest, so they get several rounds of moves. The wider the
# mean's design is, the less a round costs beside the rest of a sweep.
_COLUMNS_PER_EXTRA_ROUND = 30
_MOST_ROUNDS = 5
_EFFECT_MOVES_PER_ROUND = 3


@kernel()
def blockwise_sweep(rng: Generator, part: PartData, state: State, out: Floats) -> None:
    """Make one sweep for each row of ``out``, and write there the position that it reaches.

    A row holds the coefficients, the variances and the errors' parameters. The steps stay in one
    function, since each further level of calls compiles all the code below it again.
    """
    n, p = part.x.shape
    n_dense = part.fixed_precision.size
    n_coefficients = state.coefficients.size
    n_variances = state.variances.size
    first_spread_effect = n_dense + part.starts[part.n_mean_indexed]
    n_rounds = min(1 + p // _COLUMNS_PER_EXTRA_ROUND, _MOST_ROUNDS)
    precisions = np.empty(n)
    canonical_means = np.empty(n)
    for row in range(out.shape[0]):
        # The mean's dense coefficients, given the latent variables.
        draw_latent(rng, part, state, precisions, canonical_means)
        scatter, sums = collapsed_scatter(part, state, precisions, canonical_means)
        if not part.is_weighted_mixture:
            for k in range(n_variances):
                _, stop = part.spans[k]
                if stop <= p:
                    move_dense_variance(rng, part, state, scatter, k)
        draw_dense(rng, part, state, scatter, sums)
        write_fitted(part, state.coefficients, state.fitted)

        # Its indexed effects, given the same. Clusters are drawn with their areas.
        for block in range(part.n_mean_indexed):
            if block == AREAS or block >= part.n_nested:
                draw_effects(rng, part, state, block, precisions, canonical_means)

        # From here on, the latent variables are summed out.
        unit_log_likelihoods(
            part, state.error_parameters, state.fitted, state.log_sd, state.log_density
        )
        for ridge in range(part.ridges.shape[0]):
            move_along_ridge(rng, part, state, ridge)
        if part.form != LOGISTIC:
            move_error_parameters(rng, part, state)
        if part.z.shape[1] > 0:
            move_spread(rng, part, state)
        if part.form == TWO_NORMALS:
            for block in range(part.n_mean_indexed):
                move_each_effect(rng, part, state, block)

        # The variances whose blocks could not be integrated out above.
        for k in range(n_variances):
            start, _ = part.spans[k]
            is_dense_in_spread = p <= start < n_dense
            if is_dense_in_spread or (part.is_weighted_mixture and start < first_spread_effect):
                move_variance(rng, part, state, k)

        # The spread's indexed blocks, with their variances.
        for block in range(part.n_mean_indexed, part.codes.shape[0]):
            owner = part.owner[n_dense + part.starts[block]]
            for _ in range(n_rounds):
                for _ in range(_EFFECT_MOVES_PER_ROUND):
                    move_each_effect(rng, part, state, block)
                recentre_spread(rng, part, state, block)
                move_variance(rng, part, state, owner)

        if part.is_weighted_mixture and part.has_clusters:
            share_nested_effects(rng, part, state)

        copy(state.coefficients, out[row])
        copy(state.variances, out[row, n_coefficients:])
        copy(state.error_parameters, out[row, n_coefficients + n_variances :])
