"""Independent draws from DG's posterior.

Given the ratio sigma2_v / sigma2_e everything is conjugate, so only the ratio needs quadrature.
After one pass over the rows, nothing here depends on their number.
"""

from collections.abc import Callable

import numpy as np
from scipy import special

from pymc_sae._runtime.arrays import SLICE_VALUES, Floats, slices, stream, sum_by
from pymc_sae._runtime.workers import map_on_threads
from pymc_sae.constants.convergence import (
    DIAGONAL_JITTER,
    FIRST_GRID_POINTS,
    HIGHEST_LOG_RATIO,
    LOWEST_LOG_RATIO,
    NEGLIGIBLE_LOG_DENSITY,
    REFINED_GRID_POINTS,
)
from pymc_sae.data.regression.basis import Basis
from pymc_sae.data.survey import Survey
from pymc_sae.sampling.contract import Draws, Settings
from pymc_sae.structure.families import Normal


def tabulated_cdf(log_density_of: Callable[[Floats], Floats]) -> tuple[Floats, Floats]:
    """Return a grid over a standardised log variance's mass, and its distribution function."""
    grid = np.linspace(LOWEST_LOG_RATIO, HIGHEST_LOG_RATIO, FIRST_GRID_POINTS)
    for n_points in REFINED_GRID_POINTS:
        log_density = log_density_of(grid)
        with_mass = np.flatnonzero(log_density > log_density.max() - NEGLIGIBLE_LOG_DENSITY)
        lowest = grid[max(with_mass[0] - 1, 0)]
        highest = grid[min(with_mass[-1] + 1, len(grid) - 1)]
        grid = np.linspace(lowest, highest, n_points)
    log_density = log_density_of(grid)
    density = np.exp(log_density - log_density.max())
    cdf = np.r_[0, np.cumsum(density[1:] + density[:-1])]  # by the trapezoid rule
    return grid, cdf / cdf[-1]


class ExactSampler:
    """Holds the sums by area, and the ratio's distribution function.

    X and y are the standardised columns and residual of `Basis`, and gamma is the vector of
    coefficients of that y on that X. V is the covariance of y, over sigma2_e.
    """

    def __init__(self, data: Survey) -> None:
        units = data.units
        self._area_sizes = data.areas.n
        self._basis = Basis.of(units.x, units.y)
        xy = np.column_stack([self._basis.columns, self._basis.residual])
        area_sums = sum_by(units.area, xy, len(self._area_sizes))
        self._area_means = area_sums / np.maximum(self._area_sizes, 1)[:, None]
        deviations = xy - self._area_means[units.area]
        self._within_scatter = deviations.T @ deviations
        self._df = len(xy) - len(data.coefs) - 2
        # Areas of one size share their weight, so their scatter is summed once.
        sampled_sizes = self._area_sizes[self._area_sizes > 0]
        self._distinct_sizes, self._size_counts = np.unique(sampled_sizes, return_counts=True)
        means_by_size = (
            self._area_means[self._area_sizes == size] for size in self._distinct_sizes
        )
        self._between_scatter = np.stack([means.T @ means for means in means_by_size])
        values_per_ratio = self._within_scatter.size + len(self._distinct_sizes)
        self._ratios_per_block = SLICE_VALUES // values_per_ratio
        self._grid, self._cdf = tabulated_cdf(self._log_density)

    def _cholesky(self, ratio: Floats) -> Floats:
        """Return the Cholesky factor of [X y]' V^-1 [X y], for each ratio."""
        weights = self._distinct_sizes / (1 + ratio[:, None] * self._distinct_sizes)
        scatter = self._within_scatter + np.tensordot(weights, self._between_scatter, 1)
        diagonal = np.arange(len(self._within_scatter))
        scatter[:, diagonal, diagonal] *= 1 + DIAGONAL_JITTER
        return np.linalg.cholesky(scatter)

    def _log_density(self, log_ratio: Floats) -> Floats:
        """Return the log ratio's marginal, with beta, v and sigma2_e integrated out."""
        log_density = log_ratio.copy()  # the Jacobian of the log
        for block in slices(len(log_ratio), self._ratios_per_block):
            ratio = np.exp(log_ratio[block])
            log_diagonal = np.log(np.diagonal(self._cholesky(ratio), axis1=1, axis2=2))
            half_log_det_precision = log_diagonal[:, :-1].sum(axis=1)  # of X' V^-1 X
            log_residual_norm = log_diagonal[:, -1]
            log_density[block] -= half_log_det_precision + self._df * log_residual_norm
            area_log_dets = np.log1p(ratio[:, None] * self._distinct_sizes)  # of V's blocks
            log_density[block] -= 0.5 * area_log_dets @ self._size_counts
        return log_density

    def log_marginal(self) -> float:
        """Return the responses' log density with every parameter integrated out.

        The priors are improper, so only differences between samples of one design mean anything.
        """
        grid_step = self._grid[1] - self._grid[0]
        over_ratio = special.logsumexp(self._log_density(self._grid)) + np.log(grid_step)
        half_df = self._df / 2
        over_variance = special.gammaln(half_df) - half_df * np.log(np.pi * self._basis.scale**2)
        log_jacobian = np.linalg.slogdet(self._basis.to_beta).logabsdet  # from gamma to beta
        return float(over_ratio + over_variance + log_jacobian)

    def _draw_variance_and_gamma(
        self, rng: np.random.Generator, ratio: Floats
    ) -> tuple[Floats, Floats]:
        """Draw the standardised sigma2_e given each ratio, and then gamma given both."""
        q = len(self._within_scatter) - 1
        variance = 1 / rng.chisquare(self._df, len(ratio))
        normals = rng.standard_normal((len(ratio), q))
        gamma = np.empty_like(normals)
        for block in slices(len(ratio), self._ratios_per_block):
            factor = self._cholesky(ratio[block])
            variance[block] *= factor[:, q, q] ** 2  # the residual sum of squares
            whitened = factor[:, q, :q] + np.sqrt(variance[block, None]) * normals[block]
            gamma[block] = np.linalg.solve(factor[:, :q, :q].mT, whitened[..., None])[..., 0]
        return variance, gamma

    def _draw_area_effects(
        self, rng: np.random.Generator, ratio: Floats, variance: Floats, gamma: Floats
    ) -> Floats:
        """Draw v on the user's scale, with no other array of its size."""
        v = np.empty((len(ratio), len(self._area_sizes)))
        sizes, size_of_area = np.unique(self._area_sizes, return_inverse=True)
        scale = self._basis.scale
        # An effect's conditional variance over sigma2_e, as (draw, size).
        relative_variance = ratio[:, None] / (1 + ratio[:, None] * sizes)
        shrinkage = scale * relative_variance * sizes
        sd = scale * np.sqrt(relative_variance * variance[:, None])
        to_residual = np.column_stack([-gamma, np.ones(len(ratio))])  # from [X y] to y - X gamma

        def fill_with_normals(draws: slice) -> slice:
            rng.standard_normal(out=v[draws])
            return draws

        def scale_and_shift(draws: slice) -> None:
            v[draws] *= sd[draws].take(size_of_area, axis=1)
            mean_residuals = to_residual[draws] @ self._area_means.T
            v[draws] += shrinkage[draws].take(size_of_area, axis=1) * mean_residuals

        # One thread draws, so that the number of cores changes nothing.
        filled = map(fill_with_normals, slices(len(v), SLICE_VALUES // (16 * v.shape[1])))
        list(map_on_threads(scale_and_shift, filled))
        return v

    def __call__(self, settings: Settings) -> Draws:
        """Draw the ratio, then sigma2_e, beta and v in turn."""
        rng = np.random.default_rng(stream(settings.seed, "exact"))
        uniforms = rng.random(settings.chains * settings.draws)
        ratio = np.exp(np.interp(uniforms, self._cdf, self._grid))
        variance, gamma = self._draw_variance_and_gamma(rng, ratio)
        scale = self._basis.scale
        flat = {
            "beta": self._basis.beta(gamma),
            "v": self._draw_area_effects(rng, ratio, variance, gamma),
            "sigma2_v": scale**2 * ratio * variance,
            Normal.variances[0]: scale**2 * variance,
        }
        by_chain = {
            name: values.reshape(settings.chains, settings.draws, *values.shape[1:])
            for name, values in flat.items()
        }
        return Draws(by_chain)
