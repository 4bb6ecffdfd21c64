"""The constants of the field's coordinates.

Any values leave the posterior exact. Good ones make it close to a standard normal.
"""

import numpy as np
from scipy import sparse

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae._runtime.compile.packing import pack
from pymc_sae.models.markov_field.arrays import FieldArrays, packed_rows
from pymc_sae.models.markov_field.solving import ConstrainedSolver
from pymc_sae.models.pilot import WeightedRegression
from pymc_sae.structure.layout import Layout

_MOST_MEASURED_SHARE = 0.99  # of a block's effects, which keeps their typical information finite


def _without(precision: sparse.csr_array, effects: Ints) -> sparse.csr_array:
    """Integrate out some effects, of which no two share a row."""
    with_others = precision[:, effects]
    variances = sparse.diags_array(1 / precision.diagonal()[effects])
    return precision - with_others @ variances @ with_others.T


def _field_precision(layout: Layout, fit: WeightedRegression) -> sparse.csr_array:
    """Return the field's posterior precision, with the clusters and the areas integrated out."""
    precision = sparse.csr_array(fit.gram + fit.effect_prior_precision)
    precision = _without(precision, np.flatnonzero(fit.parent >= 0))
    precision = _without(precision, np.arange(layout.part.areas.size))
    return precision[layout.field_effects, layout.field_effects]


def _absorbing_blocks(layout: Layout, effective_numbers: Floats) -> Bools:
    """Choose the blocks that make up for the others' scaling, since the data fix their sum.

    Those are the areas' lasting effects, or the spatial ones if the data determine more of these.
    An absorbing block is close to centred, so it should be the one whose variance is far from 0.
    """
    is_spatial = np.array([block.term.is_spatial_share for block in layout.field])
    is_lasting = np.array(
        [block.term.describes_areas and block.prior.is_exchangeable for block in layout.field]
    )
    if not is_lasting.any() or is_spatial.sum() != 1:
        return is_lasting
    is_mostly_spatial = effective_numbers[is_spatial].sum() > effective_numbers[is_lasting].sum()
    return is_spatial if is_mostly_spatial else is_lasting


def _compensation(
    layout: Layout, precision: sparse.csr_array, absorbing: Bools
) -> tuple[sparse.csr_array, Floats]:
    """Return the slopes of the absorbing effects on the others, and their conditional precisions.

    Both are 0 for every other effect.
    """
    sizes = [block.size for block in layout.field]
    is_tied = np.repeat([not block.prior.is_independent for block in layout.field], sizes)
    is_of_areas = np.repeat([block.term.describes_areas for block in layout.field], sizes)
    is_cluster = np.repeat([block is layout.part.clusters for block in layout.field], sizes)
    is_absorbing = np.repeat(absorbing, sizes)
    is_absorbed = (is_tied | is_of_areas) & ~is_absorbing
    precision = _without(precision, np.flatnonzero(is_cluster))
    precisions = precision.diagonal() * is_absorbing
    variances = np.divide(1, precisions, out=np.zeros(len(precisions)), where=is_absorbing)
    slopes = -sparse.diags_array(variances) @ precision @ sparse.diags_array(1.0 * is_absorbed)
    slopes.eliminate_zeros()
    return slopes, precisions


def _partners(layout: Layout, fit: WeightedRegression, lasting: Floats) -> tuple[Ints, Floats]:
    """Give `FieldArrays.partner_variances` and ``data_variances``.

    ``lasting`` has the conditional precisions of any lasting effects in the field.
    """
    part = layout.part
    number = part.variances.index(part.lasting.variance)
    precisions = lasting[lasting > 0]
    if part.lasting is part.areas:
        precision = sparse.csr_array(fit.gram + fit.effect_prior_precision)
        precisions = _without(precision, np.flatnonzero(fit.parent >= 0)).diagonal()[
            : part.areas.size
        ]
    is_spatial = np.array([block.term.is_spatial_share for block in layout.field])
    information = np.mean(precisions) - 1 / fit.variances[number] if len(precisions) else 0.0
    if information <= 0:
        return np.full(len(is_spatial), -1), np.ones(len(is_spatial))
    return np.where(is_spatial, number, -1), np.full(len(is_spatial), 1 / information)


def field_arrays(layout: Layout, fit: WeightedRegression, to_dense: Floats | None = None) -> Ints:
    """Compute and pack the constants, or give an empty buffer for a part that has no field.

    ``to_dense`` takes the sampler's dense values to those of the layout, if they differ.
    """
    if not layout.field:
        return np.empty(0, np.int64)
    here = layout.field_effects
    posterior = fit.posterior
    sizes = np.array([block.size for block in layout.field])
    ranks = np.array([block.prior.count_normals(block.size) for block in layout.field], float)
    numbers = np.array([layout.part.variances.index(block.variance) for block in layout.field])
    pilot_variances = fit.variances[: len(layout.part.mean.indexed)]

    effective_numbers = posterior.effective_numbers()[numbers]
    measured_shares = effective_numbers / ranks
    precision = _field_precision(layout, fit)
    absorbing = _absorbing_blocks(layout, effective_numbers)
    compensation, conditional_precisions = _compensation(layout, precision, absorbing)
    for block, precisions in enumerate(np.split(conditional_precisions, np.cumsum(sizes)[:-1])):
        if precisions.any():
            measured_shares[block] = 1 - np.mean(1 / precisions) / pilot_variances[numbers[block]]
    measured_shares = measured_shares.clip(0, _MOST_MEASURED_SHARE)
    typical_information = measured_shares / (1 - measured_shares) / pilot_variances[numbers]

    mode = fit.effect_mode[here]
    prior_slopes = posterior.prior_slopes()[len(fit.mode) :, : len(pilot_variances)]
    on_sds = 2 * posterior.solver.solve(prior_slopes)[here]
    # A block's scale already moves its mode with its own SD.
    is_in_block = np.repeat(numbers, sizes)[:, None] == np.arange(len(pilot_variances))
    from_scale = is_in_block * (np.repeat(1 - measured_shares, sizes) * mode)[:, None]
    on_sds -= from_scale + compensation @ from_scale
    on_dense = -posterior.slopes[here]
    if to_dense is not None:
        on_dense = on_dense @ to_dense

    sums = posterior.sums[:, here]
    solver = ConstrainedSolver(precision, sums)
    position = solver.factor.position
    is_outside = np.ones(len(fit.effect_mode))
    is_outside[here] = 0
    partner_variances, data_variances = _partners(layout, fit, conditional_precisions)
    partner_variances[absorbing] = -1  # an absorbing block's noise is that of the sum
    arrays = FieldArrays(
        first_effect=np.array([here.start]),
        block_starts=np.cumsum([0, *sizes]),
        block_variances=numbers,
        block_ranks=ranks,
        typical_information=typical_information,
        partner_variances=partner_variances,
        data_variances=data_variances,
        pilot_variances=pilot_variances,
        mode=mode,
        slopes=np.column_stack([on_dense, on_sds]).astype(np.float32),
        sds=solver.factor.pivots[position] ** -0.5,
        order=np.argsort(position),
        later_effects=packed_rows(solver.factor.lower.T[position][:, position]),
        precision=packed_rows(fit.unit_precision[here, here]),
        sums=packed_rows(sums),
        corrections=packed_rows(solver.corrections),
        sum_precisions=1 / solver.sum_variances,
        compensation=packed_rows(compensation),
        coupling=packed_rows(sparse.diags_array(is_outside) @ fit.gram[:, here]),
    )
    return pack(arrays)
