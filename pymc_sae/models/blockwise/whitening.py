"""The constants of a part's whitened coordinates.

Any values leave the posterior exact. Good ones make it close to a standard normal.
"""

from typing import NamedTuple

import numpy as np
from scipy import linalg

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.packing import ShortCube, pack
from pymc_sae.models.blockwise.arrays import (
    BLOCK_COLUMNS,
    BLOCK_ROWS,
    Coordinates,
    LikelihoodArrays,
    PartArrays,
)
from pymc_sae.models.markov_field.whitening import field_arrays
from pymc_sae.models.nested_error.whitening import blocked, step_by_rows
from pymc_sae.models.pilot import Pilot, WeightedRegression, fit_pilot
from pymc_sae.structure.families.base import FORM_CODES
from pymc_sae.structure.layout import Layout

_JITTER = 1e-9  # relative, on a covariance's diagonal, in case columns are nearly collinear
_LEAST_RELATIVE_WIDTH = 1e-3  # of a variance's posterior, should its quantiles coincide
_COEFFICIENTS_PER_WIDTH = 4  # a block's knee is one posterior width for each so many coefficients
_KNEE_STEP = 2  # of the softplus's argument, for one unit of a free number
_FEW_CLUSTERS = 1.5  # to an area: with fewer, the data fix only the sum of the two variances


class _DenseMap(NamedTuple):
    """One regression's share of the fields of `Coordinates` that have these names."""

    mixing: Floats
    origin: Floats
    rotation: Floats
    information: Floats
    canonical_mean: Floats


class _VarianceMap(NamedTuple):
    """The fields of `Coordinates` that have these names."""

    centre: Floats
    step: Floats
    knee: Floats
    rate: Floats
    log_share: Floats


def _dense_map(fit: WeightedRegression) -> _DenseMap:
    """Rotate each shrunken block to independent values, and regress the other ones on those."""
    size = len(fit.mode)
    shrunken = np.flatnonzero(fit.owner >= 0)
    others = np.flatnonzero(fit.owner < 0)
    rotation = np.zeros((size, size))
    information = np.zeros(size)
    canonical_mean = np.zeros(size)
    for block in fit.blocks().values():
        if block.positions is not None:
            rotation[np.ix_(block.positions, block.positions)] = block.rotation
            information[block.positions] = block.information
            canonical_mean[block.positions] = block.canonical_mean

    # The rotated values of different blocks are still correlated.
    block_rotation = rotation[np.ix_(shrunken, shrunken)]
    covariance = block_rotation.T @ fit.covariance[np.ix_(shrunken, shrunken)] @ block_rotation
    sd = np.sqrt(np.diag(covariance))
    correlation = covariance / np.outer(sd, sd) + _JITTER * np.eye(len(shrunken))
    root = linalg.cholesky(correlation, lower=True)
    mixing = np.eye(size)
    mixing[np.ix_(shrunken, shrunken)] = root

    # The other coefficients, given the rotated values.
    cross_covariance = fit.covariance[np.ix_(others, shrunken)] @ block_rotation / sd
    loadings = linalg.solve_triangular(root, cross_covariance.T, lower=True)
    slopes = linalg.solve_triangular(root.T, loadings).T / sd
    marginal = fit.covariance[np.ix_(others, others)]
    conditional = marginal - loadings.T @ loadings + _JITTER * np.diag(np.diag(marginal))
    rotation[np.ix_(others, shrunken)] = slopes
    rotation[np.ix_(others, others)] = linalg.cholesky(conditional, lower=True)
    origin = np.zeros(size)
    origin[others] = fit.mode[others] - slopes @ (fit.mode[shrunken] @ block_rotation)
    return _DenseMap(mixing, origin, rotation, information, canonical_mean)


def _map_with_knee(log_variances: Floats, n_coefficients: int) -> tuple[float, float, float]:
    """Return the centre, knee and rate of one variance, from its log's three quantiles.

    In logs, a variance near 0 has a long tail on one side and a wall on the other. As an SD, that
    of a few coefficients has a long tail above. So the scale is linear up to a knee.
    """
    low, sd, high = (np.exp(log_variance / 2) for log_variance in log_variances)
    width = max((high - low) / 2, _LEAST_RELATIVE_WIDTH * sd)
    knee = width * max(n_coefficients / _COEFFICIENTS_PER_WIDTH, 1)
    rate = width / (_KNEE_STEP * (knee + sd))
    softplus = np.log1p(sd / knee) / rate
    centre = softplus + np.log(-np.expm1(-softplus))  # the inverse of softplus
    return centre, knee, rate


def _variance_map(layout: Layout, pilot: Pilot) -> _VarianceMap:
    """Sample a variance with a flat prior in logs, and one with a half-t prior with a knee."""
    low, centre, high = pilot.log_variances.T.copy()
    step = np.clip((high - low) / 2, _LEAST_RELATIVE_WIDTH, 1)
    knee = np.zeros(len(centre))
    rate = np.zeros(len(centre))
    for k in np.flatnonzero(np.isfinite(layout.scales)):
        n_coefficients = (layout.owner == k).sum()
        centre[k], knee[k], rate[k] = _map_with_knee(pilot.log_variances[k], n_coefficients)
        step[k] = _KNEE_STEP

    log_share = np.empty(0)
    if layout.has_clusters:
        n_areas = len(np.unique(layout.codes[0]))
        n_clusters = len(np.unique(layout.codes[1]))
        if n_clusters < _FEW_CLUSTERS * n_areas:
            # The first two numbers become the log of the variance of an area's mean, and the log
            # odds of the clusters' share of that.
            log_share = np.array([np.log(n_areas / n_clusters)])
            of_areas = pilot.log_variances[0, 1]
            of_clusters = pilot.log_variances[1, 1] + log_share[0]
            centre[0] = np.logaddexp(of_areas, of_clusters)
            centre[1] = np.clip(of_clusters - of_areas, -1, 1)
            step[0] = min(2 / np.sqrt(n_areas), 1)
            step[1] = 1
            knee[:2] = 0
    return _VarianceMap(centre, step, knee, rate, log_share)


def coordinates_of(layout: Layout, pilot: Pilot) -> Coordinates:
    """Compute the map from free numbers to a part's coefficients and variances."""
    fits = pilot.mean, pilot.spread
    dense_maps = [_dense_map(fit) for fit in fits]
    information = [dense.information for dense in dense_maps]
    canonical_mean = [dense.canonical_mean for dense in dense_maps]
    for fit in fits:
        effect_information, at_zero = fit.effect_terms()
        at_mode = at_zero - fit.coupling @ fit.mode
        information.append(effect_information)
        canonical_mean.append(np.where(effect_information > 0, at_mode, 0.0))
    # The graph adds the prior of the errors' log SD. A binary response makes no use of that number,
    # so there it gets a standard normal prior, to keep the posterior proper.
    level_precision = 0.0 if layout.part.family.has_errors else 1.0
    owner = np.insert(layout.owner, len(layout.fixed_precision), -1)
    every_information = np.concatenate(information)
    if layout.field:
        n_joint = len(layout.fixed_precision) + 1
        owner[n_joint:][layout.field_effects] = -1
        every_information[n_joint:][layout.field_effects] = 0
    return Coordinates(
        mixing=linalg.block_diag(*(dense.mixing for dense in dense_maps)),
        origin=np.concatenate([dense.origin for dense in dense_maps]),
        rotation=linalg.block_diag(*(dense.rotation for dense in dense_maps)),
        fixed_precision=np.r_[layout.fixed_precision, level_precision],
        owner=owner,
        information=every_information,
        canonical_mean=np.concatenate(canonical_mean),
        coupling=linalg.block_diag(*(fit.coupling for fit in fits)),
        middle=np.concatenate([fit.mode for fit in fits]),
        parent=layout.parent,
        field=field_arrays(layout, pilot.mean),
        scale=layout.scales,
        **_variance_map(layout, pilot)._asdict(),
    )


def _padded(x: Floats) -> ShortCube:
    wider = np.pad(x, ((0, 0), (0, -x.shape[1] % BLOCK_COLUMNS)))
    return blocked(wider, BLOCK_ROWS).astype(np.float32)


def likelihood_arrays(layout: Layout, pilot: Pilot) -> LikelihoodArrays:
    """Arrange a part's rows for the kernels."""
    beta = pilot.mean.mode
    gamma = pilot.spread.mode[:-1]  # without the overall log SD
    n_mean = layout.n_mean_indexed
    form = layout.part.family.form
    return LikelihoodArrays(
        form=np.array([] if form is None else [FORM_CODES[form]]),
        reference=np.r_[beta, gamma],
        widths=np.array([len(beta), len(gamma)]),
        base=layout.base + layout.x @ beta,
        offset=layout.offset + layout.z @ gamma,
        rounding_variance=layout.rounding_variance,
        likelihood_weight=layout.likelihood_weight,
        x=_padded(layout.x),
        z=_padded(layout.z),
        mean_codes=layout.codes[:n_mean],
        mean_multipliers=layout.multipliers[:n_mean],
        spread_codes=layout.codes[n_mean:],
        spread_multipliers=layout.multipliers[n_mean:],
    )


def part_arrays(layout: Layout) -> PartArrays:
    """Compute the arrays, on the user's scale."""
    pilot = fit_pilot(layout)
    n = float(layout.likelihood_weight.sum())
    origin = layout.part.family.origin(pilot.values, n)
    least, most = layout.variance_bounds
    return PartArrays(
        y=layout.y[np.argsort(layout.order)],
        order=layout.order,
        units=pack(likelihood_arrays(layout, pilot)),
        coordinates=pack(coordinates_of(layout, pilot)),
        first_beta=layout.first_beta,
        to_beta=layout.to_beta,
        centres=np.array([1.0, *origin.values()]),
        steps=np.array([1, step_by_rows(n)], float),
        bounds=np.array([least, 1 / most]),
    )


def free_size(layout: Layout) -> int:
    """Count the free numbers, apart from a mixture's two further ones."""
    return len(layout.owner) + 1 + len(layout.scales)
