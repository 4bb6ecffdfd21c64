"""Chains of the paper's models, and their draws on the user's scale."""

from collections.abc import Mapping
from functools import partial

import numpy as np

from pymc_sae._runtime.arrays import Floats, stream, sum_by
from pymc_sae.data.regression.basis import Basis
from pymc_sae.data.survey import Survey
from pymc_sae.sampling.contract import Draws, Settings
from pymc_sae.sampling.gibbs.paper.sweep import Problem, sweep
from pymc_sae.sampling.gibbs.running import chain_runner
from pymc_sae.structure.families import Family


class _Chain:
    def __init__(self, problem: Problem, rng: np.random.Generator) -> None:
        self._problem, self._rng = problem, rng
        # Starts are far apart, so that R-hat can see a chain that is stuck.
        self._state = np.array([*np.exp(rng.uniform(-2, 1, 2)), 1.0, 1.0])
        self._is_second = np.zeros(len(problem.rows))
        if problem.mixture:
            self._state[2:] = np.exp(rng.uniform(0.5, 3)), rng.uniform(0.2, 0.9)
            self._is_second[:] = rng.random(len(problem.rows)) > self._state[3]

    def advance(self, out: Floats) -> None:
        sweep(self._rng, self._problem, self._state, self._is_second, out)


class GibbsSampler:
    """Takes data whose rows are sorted by area, and any inverse gamma priors."""

    def __init__(
        self, data: Survey, law: Family, priors: Mapping[str, tuple[float, float]]
    ) -> None:
        units, self._areas, self._law = data.units, data.areas, law
        self._basis = basis = Basis.of(units.x, units.y)
        self._sampled = self._areas.n > 0
        rows = np.ascontiguousarray(np.c_[np.ones(len(units.y)), basis.columns, basis.residual])

        def standardised(shape: float, scale: float) -> tuple[float, float]:
            return shape, scale / basis.scale**2

        problem = Problem(
            rows=rows,
            columns=np.ascontiguousarray(rows[:, 1:].T),
            starts=np.r_[0, np.cumsum(self._areas.n[self._sampled])],
            scatter=rows.T @ rows,
            sums=sum_by(units.area, rows, len(self._sampled))[self._sampled],
            mixture=law.is_mixture,
            ordered=law.ordered,
            between_prior=standardised(*priors.get("sigma2_v", (-1.0, 0.0))),
            within_prior=standardised(*priors.get(law.variances[0], (0.0, 0.0))),
        )
        self._cuts = np.cumsum([len(problem.columns) - 1, len(problem.sums)])
        self._run = chain_runner(partial(_Chain, problem), int(self._cuts[1]) + 4, len(rows))

    def __call__(self, settings: Settings) -> Draws:
        """Run the chains."""
        gamma, effects, state = np.split(self._run(settings), self._cuts, axis=-1)
        return self._on_user_scale(gamma, effects, state, settings.seed)

    def _on_user_scale(self, gamma: Floats, effects: Floats, state: Floats, seed: int) -> Draws:
        scale, beta = self._basis.scale, self._basis.beta(gamma)
        sigma2_v, first = scale**2 * state[..., 0], scale**2 * state[..., 1]
        v = np.zeros((*sigma2_v.shape, len(self._sampled)))
        v[..., self._sampled] = effects
        v *= scale
        rng = np.random.default_rng(stream(seed, "unsampled areas"))
        unsampled = rng.standard_normal((*sigma2_v.shape, int((~self._sampled).sum())))
        v[..., ~self._sampled] = np.sqrt(sigma2_v)[..., None] * unsampled
        named = {"beta": beta, "v": v, "sigma2_v": sigma2_v}
        return Draws({**named, **self._law.named(first, first * state[..., 2], state[..., 3])})
