"""One sweep through the moves, and a chain of such sweeps."""

from functools import partial

import numpy as np

from pymc_sae._runtime.arrays import Floats, sum_by
from pymc_sae._runtime.compile.jit import kernel
from pymc_sae.data.regression.robust import robust_sd
from pymc_sae.sampling.gibbs.blockwise.effects import (
    collapsed_scatter,
    draw_dense,
    draw_effects,
    move_dense_variances,
    refit,
)
from pymc_sae.sampling.gibbs.blockwise.latent import draw_latent
from pymc_sae.sampling.gibbs.blockwise.moves import (
    move_along_ridge,
    move_each_effect,
    move_law,
    move_spread,
    move_variance,
    recentre_spread,
    share_nested_effects,
)
from pymc_sae.sampling.gibbs.blockwise.state import Generator, Problem, State, copy, unit_terms
from pymc_sae.sampling.gibbs.running import chain_runner
from pymc_sae.sampling.parts import PartSampler
from pymc_sae.structure.layout import Layout


@kernel()
def sweep(rng: Generator, problem: Problem, state: State, out: Floats) -> None:
    """Advance ``state``, filling each row of ``out`` with its coefficients, variances and law."""
    n, size, p = problem.y.size, state.coefficients.size, problem.x.shape[1]
    weights, pulls = np.empty(n), np.empty(n)
    n_dense = problem.fixed_precision.size
    first_spread = n_dense + problem.starts[problem.n_mean_indexed]
    for row in range(out.shape[0]):
        draw_latent(rng, problem, state, weights, pulls)
        scatter, sums = collapsed_scatter(problem, state, weights, pulls)
        if not problem.tempered:
            move_dense_variances(rng, problem, state, scatter)
        draw_dense(rng, problem, state, scatter, sums)
        refit(problem, state.coefficients, state.fitted)
        for block in range(problem.n_mean_indexed):
            if block == 0 or block >= problem.n_nested:
                draw_effects(rng, problem, state, block, weights, pulls)

        unit_terms(problem, state.law, state.fitted, state.log_sd, state.terms)
        for k in range(problem.ridges.shape[0]):
            move_along_ridge(rng, problem, state, k)
        if problem.components:
            move_law(rng, problem, state)
        if problem.z.shape[1]:
            move_spread(rng, problem, state)
        for block in range(problem.n_mean_indexed if problem.components == 2 else 0):
            move_each_effect(rng, problem, state, block)
        for k in range(state.variances.size):
            start = problem.spans[k, 0]
            # The mean's moved with their blocks integrated out.
            if p <= start < n_dense or (problem.tempered and start < first_spread):
                move_variance(rng, problem, state, k, weights)
        for block in range(problem.n_mean_indexed, problem.codes.shape[0]):
            # These mix the slowest, and cost the less the wider the mean's design is.
            for _ in range(min(1 + p // 30, 5)):
                for _ in range(3):
                    move_each_effect(rng, problem, state, block)
                recentre_spread(rng, problem, state, block)
                k = problem.owner[n_dense + problem.starts[block]]
                move_variance(rng, problem, state, k, weights)
        if problem.tempered and problem.n_nested == 2:
            share_nested_effects(rng, problem, state)
        copy(state.coefficients, out[row])
        copy(state.variances, out[row, size:])
        copy(state.law, out[row, size + state.variances.size :])


def _ridges(layout: Layout) -> tuple[Floats, Floats]:
    """For each crossed block, trade its average against the formula and the area effects."""
    x, area, count = layout.x[:, : len(layout.first_beta)], layout.codes[0], layout.starts[1]
    n_dense, sizes = len(layout.fixed_precision), np.bincount(area, minlength=count).clip(1)
    crossed = range(1 + layout.has_clusters, layout.n_mean_indexed)
    ridges, effects = np.zeros((len(crossed), len(layout.owner))), np.zeros((len(crossed), len(x)))
    for ridge, effect, k in zip(ridges, effects, crossed, strict=True):
        both = np.column_stack([x, layout.multipliers[k]])
        both -= 0.999 * (sum_by(area, both, count) / sizes[:, None])[area]  # areas cost little
        slopes = np.linalg.lstsq(both[:, :-1], both[:, -1])[0]
        effect[:] = x @ slopes - layout.multipliers[k]
        ridge[: len(slopes)] = slopes
        ridge[n_dense : n_dense + count] = -sum_by(area, effect, count) / sizes
        ridge[n_dense + layout.starts[k] : n_dense + layout.starts[k + 1]] = -1
        effect += ridge[n_dense + area]
    return ridges, effects


def problem_of(layout: Layout, priors: dict[str, tuple[float, float]]) -> Problem:
    """Arrange a part, with any inverse gamma priors."""
    law, owner, (least, most) = layout.part.law, layout.owner, layout.variance_bounds
    shape, scale = priors.get(law.variances[0], (0.0, 0.0)) if law.variances else (0.0, 0.0)
    spans = [np.flatnonzero(owner == k)[[0, -1]] + [0, 1] for k in range(len(layout.scales))]
    information = 1.5 if law.is_mixture else 2.0  # of one unit, on its log SD
    ridges, ridge_effects = _ridges(layout)
    return Problem(
        y=layout.y - layout.base,
        blur=layout.blur,
        power=layout.power,
        x=layout.x,
        z=np.ascontiguousarray(layout.z),
        z_information=information * (layout.z.T * layout.power) @ layout.z,
        codes=layout.codes,
        multipliers=layout.multipliers,
        n_mean_indexed=layout.n_mean_indexed,
        n_nested=1 + layout.has_clusters,
        starts=layout.starts,
        parent=layout.parent,
        fixed_precision=layout.fixed_precision,
        owner=owner,
        spans=np.array(spans),
        scales=layout.scales,
        ridges=ridges,
        ridge_effects=ridge_effects,
        between_prior=priors.get(layout.part.variances[0], (-1.0, 0.0)),
        within_prior=(shape, scale),
        bounds=(float(least), float(most)),
        components=len(law.variances),
        ordered=law.ordered,
        tempered=law.is_mixture and bool((layout.power != 1).any()),
    )


class BlockChain:
    """One chain of one part."""

    def __init__(self, layout: Layout, problem: Problem, rng: Generator) -> None:
        self._problem, self._rng, n = problem, rng, len(problem.y)
        # Starts are far apart, so that R-hat can see a chain that is stuck.
        typical = (robust_sd(problem.y * np.exp(-layout.offset)) or layout.part.scale) ** 2
        between = typical * np.exp(2 * layout.offset.mean())
        variances = np.where(np.isfinite(layout.scales), layout.scales**2, between)
        law = np.array([np.log(typical) + rng.uniform(-1, 1), 0.0, 0.0])
        if problem.components == 2:
            law[1:] = rng.uniform(-1, 2), rng.uniform(0.5, 3)
        self._state = State(
            np.zeros(len(layout.owner)),
            variances * np.exp(rng.uniform(-2, 1, len(variances))),
            law,
            np.zeros(n),
            layout.offset.copy(),
            *(np.empty(n) for _ in range(4)),
        )

    def advance(self, out: Floats) -> None:
        """Fill each row with one sweep's coefficients, variances and law."""
        sweep(self._rng, self._problem, self._state, out)


def named_draws(layout: Layout, out: Floats) -> dict[str, Floats]:
    """Name what chains wrote."""
    coefficients, variances, law = np.split(out, [len(layout.owner), -3], axis=-1)
    level, logit, log_ratio = np.moveaxis(law, -1, 0)
    p = 1 / (1 + np.exp(-logit))
    first, second = np.exp(level - (1 - p) * log_ratio), np.exp(level + p * log_ratio)
    return layout.named(coefficients, variances) | layout.part.law.named(first, second, p)


def part_sampler(layout: Layout, priors: dict[str, tuple[float, float]]) -> PartSampler:
    """Set up the sampler for one part."""
    problem, width = problem_of(layout, priors), len(layout.owner) + len(layout.scales) + 3
    work = len(layout.y) * (8 + layout.x.shape[1] // 4)
    run = chain_runner(partial(BlockChain, layout, problem), width, work)
    return lambda settings: (named_draws(layout, run(settings)), {})
