"""Independent draws from DG's posterior.

Given the ratio sigma2_v / sigma2_e everything is conjugate, so only the ratio needs quadrature.
After one pass over the rows, nothing here depends on their number.
"""

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import BLOCK_VALUES, Floats, blocks, stream, sum_by
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.data.regression.basis import Basis
from pymc_sae.data.survey import Survey
from pymc_sae.sampling.contract import Draws, Settings
from pymc_sae.structure.families import Normal

_NEGLIGIBLE = 25.0  # log density below the peak


class ExactSampler:
    """Holds the sums by area, and the ratio's distribution function."""

    def __init__(self, data: Survey) -> None:
        units, self._counts = data.units, data.areas.n
        self._basis = basis = Basis.of(units.x, units.y)
        both = np.column_stack([basis.columns, basis.residual])
        sums = sum_by(units.area, both, len(self._counts))
        self._averages = sums / np.maximum(self._counts, 1)[:, None]
        within = both - self._averages[units.area]
        self._within = within.T @ within
        self._df = len(both) - len(data.coefs) - 2
        # Areas of one size share their weight, so their scatter is summed once.
        self._sizes, self._repeats = np.unique(self._counts[self._counts > 0], return_counts=True)
        alike = (self._averages[self._counts == size] for size in self._sizes)
        self._between = np.stack([averages.T @ averages for averages in alike])
        self._block = BLOCK_VALUES // (self._within.size + len(self._sizes))
        self._grid, self._cdf = self._tabulate()

    def _factor(self, ratio: Floats) -> Floats:
        """Give the Cholesky factor of [X y]' V^-1 [X y], for each ratio."""
        weights = self._sizes / (1 + ratio[:, None] * self._sizes)
        scatter = self._within + np.tensordot(weights, self._between, 1)
        diagonal = np.arange(len(self._within))
        scatter[:, diagonal, diagonal] *= 1 + 1e-13  # keeps it positive at absurd ratios
        return np.linalg.cholesky(scatter)

    def _log_density(self, log_ratio: Floats) -> Floats:
        """Give the marginal of the log ratio, with beta, v and sigma2_e integrated out."""
        density = log_ratio.copy()
        for block in blocks(len(log_ratio), self._block):
            ratio = np.exp(log_ratio[block])
            logs = np.log(np.diagonal(self._factor(ratio), axis1=1, axis2=2))
            density[block] -= logs[:, :-1].sum(axis=1) + self._df * logs[:, -1]
            density[block] -= 0.5 * np.log1p(ratio[:, None] * self._sizes) @ self._repeats
        return density

    def _tabulate(self) -> tuple[Floats, Floats]:
        grid = np.linspace(-50, 70, 481)
        for points in (401, 4001):
            density = self._log_density(grid)
            inside = np.flatnonzero(density > density.max() - _NEGLIGIBLE)
            ends = grid[max(inside[0] - 1, 0)], grid[min(inside[-1] + 1, len(grid) - 1)]
            grid = np.linspace(*ends, points)
        density = self._log_density(grid)
        density = np.exp(density - density.max())
        cdf = np.r_[0, np.cumsum(density[1:] + density[:-1])]
        return grid, cdf / cdf[-1]

    def log_marginal(self) -> float:
        """Give the responses' log density with every parameter integrated out.

        The priors are improper, so only differences between samples of one design mean anything.
        """
        density, half = self._log_density(self._grid), self._df / 2
        over_ratio = special.logsumexp(density) + np.log(self._grid[1] - self._grid[0])
        over_variance = special.gammaln(half) - half * np.log(np.pi * self._basis.scale**2)
        to_coefficients = np.linalg.slogdet(self._basis.to_beta).logabsdet
        return float(over_ratio + over_variance + to_coefficients)

    def _effects(
        self, rng: np.random.Generator, ratio: Floats, variance: Floats, gamma: Floats
    ) -> Floats:
        """Draw v on the user's scale, with no other array of its size."""
        v = np.empty((len(ratio), len(self._counts)))
        sizes, of_area = np.unique(self._counts, return_inverse=True)
        c, scale = ratio[:, None] / (1 + ratio[:, None] * sizes), self._basis.scale
        shrinkage, sd = scale * c * sizes, scale * np.sqrt(c * variance[:, None])
        contrast = np.column_stack([-gamma, np.ones(len(ratio))])

        def with_normals(some: slice) -> slice:
            rng.standard_normal(out=v[some])
            return some

        def scale_and_shift(some: slice) -> None:
            v[some] *= sd[some].take(of_area, axis=1)
            v[some] += shrinkage[some].take(of_area, axis=1) * (contrast[some] @ self._averages.T)

        # One thread draws, so that the number of cores changes nothing.
        drawn = map(with_normals, blocks(len(v), BLOCK_VALUES // (16 * v.shape[1])))
        list(map_on_threads(scale_and_shift, drawn))
        return v

    def __call__(self, settings: Settings) -> Draws:
        """Draw the ratio, then sigma2_e, beta and v in turn."""
        rng = np.random.default_rng(stream(settings.seed, "exact"))
        count, q = settings.chains * settings.draws, len(self._within) - 1
        ratio = np.exp(np.interp(rng.random(count), self._cdf, self._grid))
        variance, gamma = 1 / rng.chisquare(self._df, count), rng.standard_normal((count, q))
        for block in blocks(count, self._block):
            factor = self._factor(ratio[block])
            variance[block] *= factor[:, q, q] ** 2
            whitened = factor[:, q, :q] + np.sqrt(variance[block, None]) * gamma[block]
            gamma[block] = np.linalg.solve(factor[:, :q, :q].mT, whitened[..., None])[..., 0]

        scale = self._basis.scale
        flat = {
            "beta": self._basis.beta(gamma),
            "v": self._effects(rng, ratio, variance, gamma),
            "sigma2_v": scale**2 * ratio * variance,
            Normal.variances[0]: scale**2 * variance,
        }
        shape = settings.chains, settings.draws
        return Draws({name: x.reshape(*shape, *x.shape[1:]) for name, x in flat.items()})
