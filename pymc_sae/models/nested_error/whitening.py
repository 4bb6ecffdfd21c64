"""The constants of the whitened coordinates, from a quick EM fit.

Any values leave the posterior exact. Good ones make it close to a standard normal.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae._runtime.compile.packing import Cube, Indices, Matrix, ShortCube, Vector
from pymc_sae.data.regression.basis import Basis
from pymc_sae.data.survey import Survey
from pymc_sae.structure.families import Family
from pymc_sae.structure.families.two_normals import chance_of_first

BLOCK_ROWS = 256

# The EM fit, in units in which the least squares residuals have a variance of 1.
_EM_STEPS = 25
_STEPS_PER_REGRESSION = 5  # gamma barely moves, and its update costs the most
_FIRST_SIGMA2_V = 0.3
_FIRST_ERROR_VARIANCE = 0.7  # the rest
_FIRST_MIXTURE = (0.3, 3.0, 0.8)  # as `_Errors`: a fifth have ten times the variance
# These keep each variance above 0, and a mixture's components apart and in use.
_LEAST_SIGMA2_V = 1e-9
_LEAST_ERROR_VARIANCE = 1e-12
_LEAST_VARIANCE_RATIO = 2
_LEAST_NARROW_WEIGHT = 0.05
_LEAST_COUNT = 1e-9  # added to a component's number of units

# A larger sample pins its variances down, so their coordinates shrink to their widths in one of
# this size. Else chains start hundreds of SDs out, and the first few draws cost more than the rest.
_SMALL_SAMPLE_AREAS = 100
_SMALL_SAMPLE_ROWS = 1000


class ModelArrays(NamedTuple):
    """All the data in a whitened model. None is built into its graph, which is so reusable.

    The coefficients are ``gamma``, on the design's orthogonal basis.
    """

    y: Vector  # (unit)
    area: Indices  # (unit)
    design: Cube  # (block, coef, row in block): the basis, laid out for one pass over memory
    area_sums: Matrix  # (area, 2 + coef): sums of w, of w (y - x'gamma_hat) and of w x
    area_means: Matrix  # (area, coef): population means of the basis
    coef_maps: Matrix  # (1 + 2 coef, coef): gamma_hat, its covariance's root, and gamma -> beta
    scatter: Matrix  # (1 + coef, 1 + coef): of (y - x'gamma_hat, x) within areas; DG's sums
    centres: Vector  # typical sigma2_v and unit variance, then the constants of a mixture's map
    steps: Vector  # how far one unit of each free variance coordinate goes


class CentredArrays(NamedTuple):
    """`ModelArrays` of the response less its preliminary fit, for sampling alone.

    The design then multiplies only the coefficients' distance from that fit. So single precision,
    which halves the memory that a step reads, is good to 1e-7 of a fitted value's posterior SD.
    """

    y: Vector
    area: Indices
    design: ShortCube
    area_sums: Matrix
    area_means: Matrix
    coef_maps: Matrix
    scatter: Matrix
    centres: Vector
    steps: Vector
    first_beta: Vector  # the preliminary fit


class _Errors(NamedTuple):
    """The variances of two normal components, and the narrow one's weight."""

    narrow: float
    wide: float
    narrow_weight: float


class _Estimate(NamedTuple):
    """The result of the EM fit."""

    gamma: Floats
    root: Floats  # of gamma's covariance
    weights: Floats  # each unit's expected precision
    sigma2_v: float
    errors: _Errors


def _regress(
    x: Floats, y: Floats, area: Ints, m: int, weights: Floats, sigma2_v: float
) -> tuple[Floats, Floats]:
    """Return gamma and its precision, by generalised least squares."""
    weighted = x * weights[:, None]
    sums = sum_by(area, weighted, m)
    effect_variance = 1 / (1 / sigma2_v + sum_by(area, weights, m))
    precision = weighted.T @ x - (sums.T * effect_variance) @ sums
    canonical_mean = weighted.T @ y - (sums.T * effect_variance) @ sum_by(area, weights * y, m)
    return linalg.solve(precision, canonical_mean, assume_a="pos"), precision


def _refit_mixture(squares: Floats, errors: _Errors) -> tuple[_Errors, Floats]:
    """Take an EM step. Return the components, and each unit's expected precision."""
    n = len(squares)
    narrow_chance = chance_of_first(squares, *errors)
    wide_chance = 1 - narrow_chance
    n_narrow = narrow_chance.sum()
    narrow_weight = float(np.clip(narrow_chance.mean(), _LEAST_NARROW_WEIGHT, 1 - 0.5 / n))
    narrow = float(narrow_chance @ squares / (n_narrow + _LEAST_COUNT))
    narrow = max(narrow, _LEAST_ERROR_VARIANCE)
    wide = float(wide_chance @ squares / (n - n_narrow + _LEAST_COUNT))
    wide = max(wide, _LEAST_VARIANCE_RATIO * narrow)
    return _Errors(narrow, wide, narrow_weight), narrow_chance / narrow + wide_chance / wide


def _refit_normal(squares: Floats) -> tuple[_Errors, Floats]:
    """Return the same as `_refit_mixture`, for normal errors."""
    variance = max(float(squares.mean()), _LEAST_ERROR_VARIANCE)
    return _Errors(variance, variance, 1.0), np.full(len(squares), 1 / variance)


def _em(x: Floats, y: Floats, area: Ints, m: int, mixture: bool) -> _Estimate:
    n, q = x.shape
    is_sampled = np.bincount(area, minlength=m) > 0
    sigma2_v = _FIRST_SIGMA2_V
    errors = _Errors(*_FIRST_MIXTURE)
    weights = np.full(n, 1 / _FIRST_ERROR_VARIANCE)
    for step in range(_EM_STEPS):
        if step % _STEPS_PER_REGRESSION == 0:
            gamma, _ = _regress(x, y, area, m, weights, sigma2_v)
            residual = y - x @ gamma
        information = sum_by(area, weights, m)
        effect_variance = 1 / (1 / sigma2_v + information)
        v = effect_variance * sum_by(area, weights * residual, m)
        # Under a flat prior sigma2_v sits no lower than its standard error.
        standard_error = np.sqrt(2 / np.sum(information**2))
        mean_square = float(np.mean((v**2 + effect_variance)[is_sampled]))
        sigma2_v = max(mean_square, standard_error, _LEAST_SIGMA2_V)
        squares = (residual - v[area]) ** 2 + effect_variance[area]
        errors, weights = _refit_mixture(squares, errors) if mixture else _refit_normal(squares)
    gamma, precision = _regress(x, y, area, m, weights, sigma2_v)
    root = linalg.solve_triangular(linalg.cholesky(precision), np.eye(q))
    return _Estimate(gamma, root, weights, sigma2_v, errors)


def _centres(family: Family, estimate: _Estimate, scale: float, n: int) -> Floats:
    narrow, wide, narrow_weight = estimate.errors
    components = scale**2 * narrow, scale**2 * wide, narrow_weight
    values = dict(zip(family.parameters, components, strict=False))  # DG has only the first
    return np.array([scale**2 * estimate.sigma2_v, *family.origin(values, n).values()])


def step_by_rows(n: float) -> float:
    """Return how far one unit goes of a coordinate on which each of n rows has information."""
    return min(np.sqrt(_SMALL_SAMPLE_ROWS / n), 1)


def _steps(family: Family, n: int, m: int) -> Floats:
    """Return the steps of sigma2_v, the errors' variance, and a mixture's gap and log odds."""
    steps = [min(np.sqrt(_SMALL_SAMPLE_AREAS / m), 1), step_by_rows(n)]
    if family.is_mixture:
        steps += [1, step_by_rows(n)]
    return np.array(steps, float)


def blocked(x: Floats, rows: int) -> Floats:
    """Lay out a design as (block of rows, column, row in block)."""
    padded = np.pad(x, ((0, -len(x) % rows), (0, 0)))
    return np.ascontiguousarray(
        padded.reshape(len(padded) // rows, rows, x.shape[1]).transpose(0, 2, 1)
    )


def model_arrays(data: Survey, family: Family) -> ModelArrays:
    """Compute the arrays, on the user's scale."""
    units = data.units
    m = len(data.areas.n)
    basis = Basis.of(units.x, units.y)
    x = basis.columns
    scale = basis.scale
    estimate = _em(x, basis.residual, units.area, m, mixture=family.is_mixture)
    residual_and_x = np.column_stack([scale * (basis.residual - x @ estimate.gamma), x])
    # DG's precisions are all 1/sigma2_e, which the graph applies exactly.
    weights = estimate.weights / scale**2 if family.is_mixture else np.ones(len(x))
    totals = sum_by(units.area, weights, m)
    sums = sum_by(units.area, residual_and_x * weights[:, None], m)
    within = residual_and_x - sums[units.area] / totals[units.area, None]
    return ModelArrays(
        y=np.array(units.y),
        area=units.area.astype(np.int64),
        design=blocked(x, BLOCK_ROWS),
        area_sums=np.column_stack([totals, sums]),
        area_means=np.ascontiguousarray(data.areas.means @ basis.to_beta),
        coef_maps=np.vstack(
            [basis.fitted + scale * estimate.gamma, scale * estimate.root, basis.to_beta]
        ),
        scatter=np.ascontiguousarray(within.T @ within),
        centres=_centres(family, estimate, scale, len(x)),
        steps=_steps(family, len(x), data.information.m),
    )


def centred(arrays: ModelArrays) -> CentredArrays:
    """Take the preliminary fit out of the response."""
    gamma = arrays.coef_maps[0]
    maps = arrays.coef_maps.copy()
    maps[0] = 0
    changed = arrays._replace(
        y=arrays.y - (gamma @ arrays.design).ravel()[: len(arrays.y)],
        design=arrays.design.astype(np.float32),
        coef_maps=maps,
    )
    return CentredArrays(**changed._asdict(), first_beta=maps[1 + len(gamma) :] @ gamma)
