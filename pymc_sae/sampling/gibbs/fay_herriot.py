"""A Gibbs sampler for Fay and Herriot's model.

Drawn given the effects, their variance moves slowly when it is small. So each sweep also draws
their SD given the effects over that SD, which is Yu and Meng's interweaving.
"""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, stream
from pymc_sae.data.regression.basis import Basis
from pymc_sae.data.survey import Survey
from pymc_sae.sampling.contract import Draws, Settings
from pymc_sae.sampling.gibbs.running import chain_runner
from pymc_sae.structure.model import Structure

_FLAT_PRIOR = (-1.0, 0.0)  # as the shape and scale of an inverse gamma
_WORK_OF_A_SWEEP = 2000  # in the rows of a compiled sampler, since this one is not compiled


class _Inputs(NamedTuple):
    """The standardised data, and the inverse gamma prior of the variance."""

    x: Floats
    y: Floats
    sampling_variance: Floats
    prior_shape: float
    prior_scale: float


class _AreaChain:
    def __init__(self, estimates: _Inputs, rng: np.random.Generator) -> None:
        self._estimates = estimates
        self._rng = rng
        # Starts are far apart, so that R-hat can see a chain that is stuck.
        self._variance = float(np.exp(rng.uniform(-3, 2)))

    def _draw_coefficients(self) -> Floats:
        """Draw them with the effects integrated out."""
        x, y, sampling_variance, _, _ = self._estimates
        weighted_x = x.T / (self._variance + sampling_variance)
        factor = np.linalg.cholesky(weighted_x @ x)
        whitened = np.linalg.solve(factor, weighted_x @ y) + self._rng.standard_normal(x.shape[1])
        return np.linalg.solve(factor.T, whitened)

    def _draw_effects(self, residuals: Floats) -> Floats:
        sampling_variance = self._estimates.sampling_variance
        variance = 1 / (1 / self._variance + 1 / sampling_variance)
        return self._rng.normal(variance * residuals / sampling_variance, np.sqrt(variance))

    def _draw_variance(self, effects: Floats) -> float:
        shape = self._estimates.prior_shape + len(effects) / 2
        return float((self._estimates.prior_scale + effects @ effects / 2) / self._rng.gamma(shape))

    def _log_sd_prior(self, sd: float) -> float:
        log_power = -(2 * self._estimates.prior_shape + 1) * np.log(abs(sd))
        return float(log_power - self._estimates.prior_scale / sd**2)

    def _rescaled(self, effects: Floats, residuals: Floats) -> Floats:
        """Propose the SD from its normal likelihood, and accept it by the ratio of its priors."""
        sd = np.sqrt(self._variance)
        standardised = effects / sd
        weighted = standardised / self._estimates.sampling_variance
        precision = weighted @ standardised
        proposal = self._rng.normal(weighted @ residuals / precision, precision**-0.5)
        if np.log(self._rng.random()) > self._log_sd_prior(proposal) - self._log_sd_prior(sd):
            return effects
        self._variance = proposal**2
        return proposal * standardised

    def advance(self, out: Floats) -> None:
        for row in out:
            coefficients = self._draw_coefficients()
            residuals = self._estimates.y - self._estimates.x @ coefficients
            effects = self._draw_effects(residuals)
            self._variance = self._draw_variance(effects)
            effects = self._rescaled(effects, residuals)
            row[:] = np.concatenate([coefficients, effects, [self._variance]])


class AreaGibbsSampler:
    """Takes any inverse gamma prior on sigma2_v, as its shape and scale."""

    def __init__(
        self, data: Survey, structure: Structure, prior: tuple[float, float] | None
    ) -> None:
        (sample,) = structure.on_sample(data)
        sample = sample.in_order(data.canonical_rows)
        typical_se = float(np.exp(np.median(sample.spread.offset)))
        self._basis = Basis.of(sample.mean.x, sample.y).with_least_scale(typical_se)
        self._sampled = sample.mean.codes[:, 0]
        by_label = data.areas.by_label
        self._unsampled = by_label[data.areas.n[by_label] == 0]
        squared_scale = self._basis.scale**2
        prior_shape, prior_scale = prior or _FLAT_PRIOR
        estimates = _Inputs(
            self._basis.columns,
            self._basis.residual,
            np.exp(2 * sample.spread.offset) / squared_scale,
            prior_shape,
            prior_scale / squared_scale,
        )
        n_areas, n_coefficients = estimates.x.shape
        self._run = chain_runner(
            lambda rng: _AreaChain(estimates, rng),
            n_coefficients + n_areas + 1,
            _WORK_OF_A_SWEEP + n_areas,
        )

    def __call__(self, settings: Settings) -> Draws:
        """Run the chains, and draw the unsampled areas' effects from their prior."""
        values = self._run(settings)
        n_coefficients = self._basis.columns.shape[1]
        sigma2_v = self._basis.scale**2 * values[..., -1]
        v = np.empty((*sigma2_v.shape, len(self._sampled) + len(self._unsampled)))
        v[..., self._sampled] = self._basis.scale * values[..., n_coefficients:-1]
        rng = np.random.default_rng(stream(settings.seed, "unsampled areas"))
        normals = rng.standard_normal((*sigma2_v.shape, len(self._unsampled)))
        v[..., self._unsampled] = np.sqrt(sigma2_v)[..., None] * normals
        beta = self._basis.beta(values[..., :n_coefficients])
        return Draws({"beta": beta, "v": v, "sigma2_v": sigma2_v})
