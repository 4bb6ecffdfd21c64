"""The census kernel's random draws for one unit, from the same bits as in `hashing`."""

import math
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats
from pymc_sae._runtime.compile.jit import helper
from pymc_sae._runtime.kernels.vectormath import vector_exp, whole_as_float
from pymc_sae.estimation.prediction.census.hashing import BINARY_SALT, CLUSTER_SALT, scrambled
from pymc_sae.estimation.prediction.census.kernel_arrays import NORMAL_CELLS, TAIL_SCALE, Posterior
from pymc_sae.estimation.prediction.census.posterior import KNOWN_CLUSTER, UNNAMED_CLUSTER
from pymc_sae.estimation.prediction.sample_errors.quantile_tables import CELLS

_TAIL_CELLS = 64  # the normal table's outermost, where it bends too fast to interpolate

# Such helpers allocate nothing. Counting references would have threads contend at every slice.
inlined = helper(forceinline=True, _nrt=False)

_scrambled = inlined(scrambled)


@helper(_nrt=False)
def _add_normals(
    posterior: Posterior,
    key: Any,
    narrow_sd: Floats,
    wide_sd: Floats,
    start: int,
    out: Floats,
    scratch: Floats,
) -> None:
    """Add values from the mixture of two normals. The bits are used as in `HashedNoise`."""
    draw_keys = posterior.keys[start:]
    narrow_cut = posterior.narrow_cut[start:]
    narrow_sd = narrow_sd[start:]
    wide_sd = wide_sd[start:]
    positions = scratch[0]  # in the table of normal quantiles
    signed_sds = scratch[1]
    # This loop vectorises, so it is kept apart from the look-ups, which do not.
    for s in range(out.size):
        bits = _scrambled(key + draw_keys[s])  # 39 for the size, 1 the sign, 24 the component
        positions[s] = (whole_as_float(bits >> np.uint64(25)) + 0.5) * (NORMAL_CELLS / 2.0**39)
        is_wide = np.int64(bits & np.uint64(0xFFFFFF)) >= narrow_cut[s]
        widening = wide_sd[s] - narrow_sd[s]
        sd = narrow_sd[s] + (widening if is_wide else 0.0)
        signed_sds[s] = sd if bits & np.uint64(1 << 24) else -sd
    centre = posterior.normal_centre
    tail = posterior.normal_tail
    for s in range(out.size):
        position = positions[s]
        if position >= _TAIL_CELLS:
            cell = np.uint32(position)
            left = centre[cell]
            right = centre[cell + np.uint32(1)]
        else:
            tail_chance = position / (2 * NORMAL_CELLS)
            position = math.sqrt(-2 * math.log(tail_chance)) * TAIL_SCALE
            cell = np.uint32(position)
            left = tail[cell]
            right = tail[cell + np.uint32(1)]
        out[s] += signed_sds[s] * (left + (position - cell) * (right - left))


@inlined
def _place_among_bands(posterior: Posterior, typical: float) -> float:
    """Interpolate a unit's typical fitted value between the knots, whose places are even."""
    values = posterior.knots[0]
    places = posterior.knots[1]
    if values.size == 1:
        return 0.0
    fitted = min(max(typical, values[0]), values[-1])
    upper = 1
    while values[upper] < fitted:
        upper += 1
    share_of_step = (values[upper] - fitted) / (values[upper] - values[upper - 1])
    return places[upper] - share_of_step * places[1]


@helper(_nrt=False)
def add_unit_errors(
    posterior: Posterior,
    area: int,
    typical: float,
    unit_key: Any,
    start: int,
    out: Floats,
    scratch: Floats,
) -> None:
    """Add a unit's errors: from the family, or from the sample's as `ErrorTable.draw` does."""
    if not posterior.sample_errors.size:
        narrow_sd = posterior.narrow_sd
        _add_normals(posterior, unit_key, narrow_sd, posterior.wide_sd, start, out, scratch)
        return
    draw_keys = posterior.keys[start:]
    quantiles = posterior.sample_errors[start:]
    slot_of_cell = posterior.slot_of_cell
    shifts = posterior.area_shift[min(area, len(posterior.area_shift) - 1), start:]
    # In units of 2**-20, so that adding the top 20 bits rounds it at random to one of two bands.
    place = np.uint64(max(_place_among_bands(posterior, typical), 0.0) * 2**20)
    for s in range(out.size):
        bits = _scrambled(unit_key + draw_keys[s])
        band = (place + (bits >> np.uint64(44))) >> np.uint64(20)
        slot = slot_of_cell[bits % np.uint64(CELLS)]
        out[s] += shifts[s] + quantiles[s, band, slot]


@inlined
def add_new_cluster_effects(
    posterior: Posterior,
    unit_key: Any,
    new_cluster: int,
    part: int,
    start: int,
    out: Floats,
    scratch: Floats,
) -> None:
    """Add the effect of a unit's cluster, if the survey did not visit it.

    ``part`` is CONTINUOUS_PART or BINARY_PART, which also index `Posterior.cluster_sd`.
    """
    if new_cluster == KNOWN_CLUSTER:
        return
    is_alone = new_cluster == UNNAMED_CLUSTER
    cluster_key = unit_key if is_alone else _scrambled(~np.uint64(new_cluster))
    key = _scrambled(cluster_key + CLUSTER_SALT + np.uint64(part))
    sd = posterior.cluster_sd[part]
    _add_normals(posterior, key, sd, sd, start, out, scratch)


@inlined
def apply_binary_part(
    posterior: Posterior, unit_key: Any, log_odds: Floats, start: int, out: Floats
) -> None:
    """Draw the binary part, and put the lower level in place of the response where it is 0."""
    key = _scrambled(unit_key + BINARY_SALT)
    draw_keys = posterior.keys[start:]
    shifts = posterior.odds_shift[start:]
    for s in range(out.size):
        bits = _scrambled(key + draw_keys[s])
        uniform = float(np.int64(bits >> np.uint64(11))) / 2.0**53
        inverse_chance = 1 + vector_exp(-log_odds[s] - shifts[s])
        out[s] = out[s] if uniform * inverse_chance < 1 else posterior.levels[0]


@inlined
def key_of_unit(position: int) -> Any:
    """Return what `unit_keys` does for one census row."""
    return _scrambled(np.uint64(position) + np.uint64(1))
