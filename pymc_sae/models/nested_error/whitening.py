"""The constants of the whitened coordinates, from a quick EM fit.

Any values leave the posterior exact. Good ones make it close to a standard normal.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg, special

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae._runtime.compile.packing import Cube, Indices, Matrix, ShortCube, Vector
from pymc_sae.data.regression.basis import Basis
from pymc_sae.data.survey import Survey
from pymc_sae.structure.families import Law

BLOCK_ROWS = 256
_EM_STEPS = 25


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


class _Estimate(NamedTuple):
    gamma: Floats
    root: Floats
    weights: Floats
    between: float
    errors: tuple[float, float, float]  # narrow, wide, the narrow one's weight


def _em(x: Floats, y: Floats, area: Ints, m: int, mixture: bool) -> _Estimate:
    n, q = x.shape
    sampled = np.bincount(area, minlength=m) > 0
    between, narrow, wide, p = 0.3, 0.3, 3.0, 0.8
    weights = np.full(n, 1 / 0.7)
    for step in range(_EM_STEPS + 1):
        if step % 5 == 0:  # gamma barely moves, and its update costs the most
            weighted = x * weights[:, None]
            sums = sum_by(area, weighted, m)
            c = 1 / (1 / between + sum_by(area, weights, m))
            precision = weighted.T @ x - (sums.T * c) @ sums
            score = weighted.T @ y - (sums.T * c) @ sum_by(area, weights * y, m)
            gamma = linalg.solve(precision, score, assume_a="pos")
            residual = y - x @ gamma
        if step == _EM_STEPS:
            break
        c = 1 / (1 / between + sum_by(area, weights, m))
        v = c * sum_by(area, weights * residual, m)
        squares = (residual - v[area]) ** 2 + c[area]
        # Under a flat prior sigma2_v sits no lower than its own standard error.
        floor = np.sqrt(2 / np.sum(sum_by(area, weights, m) ** 2))
        between = max(float(np.mean((v**2 + c)[sampled])), floor, 1e-9)
        if mixture:
            odds = np.log(p / (1 - p)) + 0.5 * np.log(wide / narrow)
            is_narrow = special.expit(odds - 0.5 * squares * (1 / narrow - 1 / wide))
            p = float(np.clip(is_narrow.mean(), 0.05, 1 - 0.5 / n))
            narrow = max(float(is_narrow @ squares / (is_narrow.sum() + 1e-9)), 1e-12)
            wide = max(float((1 - is_narrow) @ squares / (n - is_narrow.sum() + 1e-9)), 2 * narrow)
            weights = is_narrow / narrow + (1 - is_narrow) / wide
        else:
            narrow = max(float(squares.mean()), 1e-12)
            weights = np.full(n, 1 / narrow)
    root = linalg.solve_triangular(linalg.cholesky(precision), np.eye(q))
    return _Estimate(
        gamma, root, weights, between, (narrow, wide, p) if mixture else (narrow, narrow, 1.0)
    )


def error_centres(narrow: float, wide: float, p: float, n: float) -> list[float]:
    """Give the typical unit variance, and then the constants of a mixture's map."""
    typical = narrow**p * wide ** (1 - p)
    if p == 1:
        return [typical]
    gap_unit = (4 * n) ** -0.25  # about the largest gap that n normal errors allow
    gap = np.log(wide / narrow) * (p * (1 - p)) ** 0.25 / gap_unit
    return [typical, gap + np.log(-np.expm1(-gap)), special.logit(p), gap_unit]


def _centres(estimate: _Estimate, scale: float, n: int) -> Floats:
    (narrow, wide, p), rest = estimate.errors, error_centres(*estimate.errors, n)[1:]
    return np.array([scale**2 * estimate.between, scale**2 * narrow**p * wide ** (1 - p), *rest])


def _steps(law: Law, n: int, m: int) -> Floats:
    """Shrink the coordinates that a large sample pins down, to their widths in a small one.

    Else chains start hundreds of SDs out, and their first few draws cost more than all the rest.
    """
    by_areas, by_rows = min(np.sqrt(100 / m), 1), min(np.sqrt(1000 / n), 1)
    return np.array(
        [by_areas, by_rows] if not law.is_mixture else [by_areas, by_rows, 1, by_rows], float
    )


def blocked(x: Floats, rows: int) -> Floats:
    """Lay out a design as (block of rows, column, row in block)."""
    padded = np.pad(x, ((0, -len(x) % rows), (0, 0)))
    return np.ascontiguousarray(
        padded.reshape(len(padded) // rows, rows, x.shape[1]).transpose(0, 2, 1)
    )


def model_arrays(data: Survey, law: Law) -> ModelArrays:
    """Compute the arrays, on the user's scale."""
    units, m = data.units, len(data.areas.n)
    basis = Basis.of(units.x, units.y)
    x, scale = basis.columns, basis.scale
    estimate = _em(x, basis.residual, units.area, m, mixture=law.is_mixture)
    both = np.column_stack([scale * (basis.residual - x @ estimate.gamma), x])
    # DG's precisions are all 1/sigma2_e, which the graph applies exactly.
    weights = np.ones(len(x)) if not law.is_mixture else estimate.weights / scale**2
    totals = sum_by(units.area, weights, m)
    sums = sum_by(units.area, both * weights[:, None], m)
    within = both - sums[units.area] / totals[units.area, None]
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
        centres=_centres(estimate, scale, len(x)),
        steps=_steps(law, len(x), data.information.m),
    )


def centred(arrays: ModelArrays) -> CentredArrays:
    """Take the preliminary fit out of the response."""
    gamma, maps = arrays.coef_maps[0], arrays.coef_maps.copy()
    maps[0] = 0
    changed = arrays._replace(
        y=arrays.y - (gamma @ arrays.design).ravel()[: len(arrays.y)],
        design=arrays.design.astype(np.float32),
        coef_maps=maps,
    )
    return CentredArrays(**changed._asdict(), first_beta=maps[1 + len(gamma) :] @ gamma)
