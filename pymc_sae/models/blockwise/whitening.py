"""The constants of a part's whitened coordinates.

Any values leave the posterior exact. Good ones make it close to a standard normal.
"""

import numpy as np
from scipy import linalg

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.packing import ShortCube, pack
from pymc_sae.models.blockwise.arrays import (
    BLOCK_COLUMNS,
    BLOCK_ROWS,
    Coordinates,
    PartArrays,
    Units,
)
from pymc_sae.models.nested_error.whitening import blocked, error_centres
from pymc_sae.models.pilot import Pilot, Regression, fit_pilot
from pymc_sae.structure.layout import Layout


def _dense_map(fit: Regression) -> dict[str, Floats]:
    """Rotate each shrunken block to independent values, and regress the other ones on those."""
    size, others = len(fit.mode), np.flatnonzero(fit.owner < 0)
    rotation, (information, pull) = np.zeros((size, size)), np.zeros((2, size))
    for block in fit.blocks().values():
        if (at := block.positions) is not None:
            rotation[np.ix_(at, at)] = block.rotation
            information[at], pull[at] = block.information, block.pull
    at = np.flatnonzero(fit.owner >= 0)
    turn, mixing = rotation[np.ix_(at, at)], np.eye(size)
    turned = turn.T @ fit.covariance[np.ix_(at, at)] @ turn
    sd = np.sqrt(np.diag(turned))
    root = linalg.cholesky(turned / np.outer(sd, sd) + 1e-9 * np.eye(len(at)), lower=True)
    mixing[np.ix_(at, at)] = root
    shared = linalg.solve_triangular(
        root, (fit.covariance[np.ix_(others, at)] @ turn / sd).T, lower=True
    )
    slopes = linalg.solve_triangular(root.T, shared).T / sd
    rotation[np.ix_(others, at)] = slopes
    total = fit.covariance[np.ix_(others, others)]
    left = total - shared.T @ shared + 1e-9 * np.diag(np.diag(total))
    rotation[np.ix_(others, others)] = linalg.cholesky(left, lower=True)
    origin = np.zeros(size)
    origin[others] = fit.mode[others] - slopes @ (fit.mode[at] @ turn)
    return {
        "mixing": mixing,
        "origin": origin,
        "rotation": rotation,
        "information": information,
        "pull": pull,
    }


def _variance_map(layout: Layout, pilot: Pilot) -> dict[str, Floats]:
    low, centre, high = pilot.log_variances.T.copy()
    step, (knee, rate) = np.clip((high - low) / 2, 1e-3, 1), np.zeros((2, len(centre)))
    for k in np.flatnonzero(np.isfinite(layout.scales)):
        # In logs, a variance near 0 has a long tail on one side and a wall on the other. As an SD,
        # that of a few coefficients has a long tail above. So the scale is linear up to a knee.
        sd, width = np.exp(centre[k] / 2), (np.exp(high[k] / 2) - np.exp(low[k] / 2)) / 2
        width = max(width, 1e-3 * sd)
        knee[k] = width * max((layout.owner == k).sum() / 4, 1)
        rate[k] = width / (2 * (knee[k] + sd))
        place = np.log1p(sd / knee[k]) / rate[k]
        centre[k], step[k] = place + np.log(-np.expm1(-place)), 2

    log_share = np.empty(0)
    if layout.has_clusters:
        areas, clusters = (len(np.unique(codes)) for codes in layout.codes[:2])
        if clusters < 1.5 * areas:  # the data fix only the sum of the two variances
            log_share = np.array([np.log(areas / clusters)])
            first, second = pilot.log_variances[:2, 1] + [0, log_share[0]]
            centre[:2] = np.logaddexp(first, second), np.clip(second - first, -1, 1)
            step[:2], knee[:2] = (min(2 / np.sqrt(areas), 1), 1), 0
    return {"centre": centre, "step": step, "knee": knee, "rate": rate, "log_share": log_share}


def _coordinates(layout: Layout, pilot: Pilot) -> Coordinates:
    fits = pilot.mean, pilot.spread
    dense, effects = [_dense_map(fit) for fit in fits], [fit.own_terms() for fit in fits]
    pulls = (  # an area with clusters has no pull but theirs
        (information > 0) * (pull - fit.coupling @ fit.mode)
        for (information, pull), fit in zip(effects, fits, strict=True)
    )
    # Errors have an improper prior, or one that the graph adds. Coins leave the number idle.
    level_precision = 0.0 if layout.part.law.variances else 1.0
    return Coordinates(
        mixing=linalg.block_diag(*(own["mixing"] for own in dense)),
        origin=np.concatenate([own["origin"] for own in dense]),
        rotation=linalg.block_diag(*(own["rotation"] for own in dense)),
        fixed_precision=np.r_[layout.fixed_precision, level_precision],
        owner=np.insert(layout.owner, len(layout.fixed_precision), -1),
        information=np.concatenate([*(d["information"] for d in dense), *(e[0] for e in effects)]),
        pull=np.concatenate([*(own["pull"] for own in dense), *pulls]),
        coupling=linalg.block_diag(*(fit.coupling for fit in fits)),
        middle=np.concatenate([fit.mode for fit in fits]),
        parent=layout.parent,
        scale=layout.scales,
        **_variance_map(layout, pilot),
    )


def _padded(x: Floats) -> ShortCube:
    wider = np.pad(x, ((0, 0), (0, -x.shape[1] % BLOCK_COLUMNS)))
    return blocked(wider, BLOCK_ROWS).astype(np.float32)


def _units(layout: Layout, pilot: Pilot) -> Units:
    cut, beta, gamma = layout.n_mean_indexed, pilot.mean.mode, pilot.spread.mode[:-1]
    return Units(
        components=np.array([len(layout.part.law.variances)]),
        reference=np.r_[beta, gamma],
        widths=np.array([len(beta), len(gamma)]),
        base=layout.base + layout.x @ beta,
        offset=layout.offset + layout.z @ gamma,
        blur=layout.blur,
        power=layout.power,
        x=_padded(layout.x),
        z=_padded(layout.z),
        mean_codes=layout.codes[:cut],
        mean_multipliers=layout.multipliers[:cut],
        spread_codes=layout.codes[cut:],
        spread_multipliers=layout.multipliers[cut:],
    )


def part_arrays(layout: Layout) -> PartArrays:
    """Compute the arrays, on the user's scale."""
    pilot, n = fit_pilot(layout), float(layout.power.sum())
    narrow, wide, weight = pilot.errors
    least, most = layout.variance_bounds
    return PartArrays(
        y=layout.y[np.argsort(layout.order)],
        order=layout.order,
        units=pack(_units(layout, pilot)),
        coordinates=pack(_coordinates(layout, pilot)),
        first_beta=layout.first_beta,
        to_beta=layout.to_beta,
        centres=np.array([1, *error_centres(narrow, wide, weight, n)]),
        steps=np.array([1, min(np.sqrt(1000 / n), 1)], float),
        bounds=np.array([least, 1 / most]),
    )


def free_size(layout: Layout) -> int:
    """Count the free numbers, apart from a mixture's two further ones."""
    return len(layout.owner) + 1 + len(layout.scales)
