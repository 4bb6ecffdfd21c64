"""The integrals of `CellDistribution`, compiled. The innermost loops run over the draws ``s``."""

from typing import NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae._runtime.compile.jit import kernel
from pymc_sae.estimation.prediction.census.error_strata import Strata, three_nodes
from pymc_sae.estimation.prediction.census.kernel import move_to_original_scale, write_unit_values
from pymc_sae.estimation.prediction.census.kernel_arrays import Posterior
from pymc_sae.estimation.prediction.census.kernel_noise import inlined

_three_nodes = inlined(three_nodes)


class ByCell(NamedTuple):
    """The distribution of each cell's units, as (cell, draw) arrays."""

    location: Floats
    spread: Floats
    effect_variance: Floats

    @classmethod
    def of(cls, location: Floats, spread: Floats, effect_variance: Floats) -> "ByCell":
        """Turn arrays that broadcast to (draw, cell)."""
        by_draw = (location, spread, effect_variance)
        return cls._make(np.broadcast_to(values, location.shape).T.copy() for values in by_draw)


@inlined
def _write_nodes(
    moments: Floats, location: Floats, spread: Floats, added: Floats, y: Floats, shares: Floats
) -> None:
    """Write a stratum's nodes on the model's scale, and their shares of it, node after node."""
    n_draws = location.size
    mean = moments[0]
    variance = moments[1]
    skewness = moments[2]
    excess_kurtosis = moments[3]
    for s in range(n_draws):
        below, above, share_below, share_at_mean, share_above = _three_nodes(
            variance[s], skewness[s], excess_kurtosis[s], added[s]
        )
        centre = location[s] + spread[s] * mean[s]
        y[s] = centre - spread[s] * below
        y[n_draws + s] = centre
        y[2 * n_draws + s] = centre + spread[s] * above
        shares[s] = share_below
        shares[n_draws + s] = share_at_mean
        shares[2 * n_draws + s] = share_above


@kernel()
def integrals_in_band(
    posterior: Posterior,
    strata: Strata,
    is_used: Bools,
    units: ByCell,
    kinds: Ints,
    arguments: Floats,
) -> Floats:
    """Return (kind, cell, draw) integrals over the (stratum, cell) pairs that are used.

    The strata are those of one band, in the same draws as the units. Those that are not used are
    predicted all the same, so that a large cell takes as long as a small one.
    """
    location, spread, effect_variance = units
    n_cells, n_draws = location.shape
    integrals = np.zeros((kinds.size, n_cells, n_draws))
    y = np.empty(3 * n_draws)
    shares = np.empty(3 * n_draws)
    values = np.empty(3 * n_draws)
    line_factors = np.ones(3 * n_draws)
    for cell in range(n_cells):
        if not is_used[:, cell].any():
            continue
        for stratum in range(strata.chances.size):
            moments = strata.moments[stratum]
            _write_nodes(moments, location[cell], spread[cell], effect_variance[cell], y, shares)
            move_to_original_scale(posterior, y, values)
            if not is_used[stratum, cell]:
                continue
            chance = strata.chances[stratum]
            for k in range(kinds.size):
                write_unit_values(kinds[k], arguments[k, cell], line_factors, y, values)
                integral = integrals[k, cell]
                for first in range(0, 3 * n_draws, n_draws):
                    node_shares = shares[first:]
                    node_values = values[first:]
                    for s in range(n_draws):
                        integral[s] += chance * node_shares[s] * node_values[s]
    return integrals
