"""Independent draws from the posterior of Fay and Herriot's model.

Given sigma2_v everything is normal, so only that variance needs quadrature.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import SLICE_VALUES, Floats, slices, stream
from pymc_sae.constants.convergence import DIAGONAL_JITTER
from pymc_sae.data.regression.basis import Basis
from pymc_sae.data.survey import Survey
from pymc_sae.sampling.contract import Draws, Settings
from pymc_sae.sampling.exact import tabulated_cdf
from pymc_sae.structure.model import Structure


class _WeightedFits(NamedTuple):
    """Generalised least squares under each of some variances."""

    weights: Floats  # (variance, area): 1 / (sigma2_v + the sampling variance)
    factor: Floats  # (variance, coefficient, coefficient): Cholesky's of X' W X
    gamma: Floats  # (variance, coefficient)


class ExactAreaSampler:
    """X and y are the standardised columns and residual of `Basis`, with coefficients gamma."""

    def __init__(self, data: Survey, structure: Structure) -> None:
        (sample,) = structure.on_sample(data)
        sample = sample.in_order(data.canonical_rows)
        typical_se = float(np.exp(np.median(sample.spread.offset)))
        self._basis = Basis.of(sample.mean.x, sample.y).with_least_scale(typical_se)
        self._sampling_variance = np.exp(2 * sample.spread.offset) / self._basis.scale**2
        self._rank = data.areas.rank
        self._sampled_ranks = self._rank[sample.mean.codes[:, 0]]
        self._grid, self._cdf = tabulated_cdf(self._log_density)

    def _fits(self, variances: Floats) -> Iterator[tuple[slice, _WeightedFits]]:
        """Yield the fits for a block of the variances at a time."""
        x = self._basis.columns
        diagonal = np.arange(x.shape[1])
        for block in slices(len(variances), SLICE_VALUES // (4 * x.size)):
            weights = 1 / (variances[block, None] + self._sampling_variance)
            weighted_x = x.T * weights[:, None, :]
            precision = weighted_x @ x
            precision[:, diagonal, diagonal] *= 1 + DIAGONAL_JITTER
            gamma = np.linalg.solve(precision, (weighted_x @ self._basis.residual)[..., None])
            yield block, _WeightedFits(weights, np.linalg.cholesky(precision), gamma[..., 0])

    def _log_density(self, log_variance: Floats) -> Floats:
        """Return the log variance's marginal, which is the restricted likelihood."""
        log_density = log_variance.copy()  # the Jacobian of the log
        for block, fits in self._fits(np.exp(log_variance)):
            residuals = self._basis.residual - fits.gamma @ self._basis.columns.T
            log_density[block] += 0.5 * np.log(fits.weights).sum(axis=1)
            log_density[block] -= 0.5 * (fits.weights * residuals**2).sum(axis=1)
            log_density[block] -= np.log(np.diagonal(fits.factor, axis1=1, axis2=2)).sum(axis=1)
        return log_density

    def __call__(self, settings: Settings) -> Draws:
        """Draw sigma2_v, then beta, and then v."""
        rng = np.random.default_rng(stream(settings.seed, "exact"))
        n_draws = settings.chains * settings.draws
        variance = np.exp(np.interp(rng.random(n_draws), self._cdf, self._grid))
        gamma = rng.standard_normal((n_draws, self._basis.columns.shape[1]))
        v = np.empty((n_draws, len(self._rank)))
        for block, fits in self._fits(variance):
            deviations = np.linalg.solve(fits.factor.mT, gamma[block, :, None])[..., 0]
            gamma[block] = fits.gamma + deviations
            residuals = self._basis.residual - gamma[block] @ self._basis.columns.T
            # These are in the order of the areas' labels, so the table's order changes nothing.
            effects = np.sqrt(variance[block, None]) * rng.standard_normal(v[block].shape)
            effects[:, self._sampled_ranks] *= np.sqrt(fits.weights * self._sampling_variance)
            effects[:, self._sampled_ranks] += variance[block, None] * fits.weights * residuals
            v[block] = self._basis.scale * effects[:, self._rank]
        flat = {
            "beta": self._basis.beta(gamma),
            "v": v,
            "sigma2_v": self._basis.scale**2 * variance,
        }
        shape = (settings.chains, settings.draws)
        return Draws({name: each.reshape(shape + each.shape[1:]) for name, each in flat.items()})
