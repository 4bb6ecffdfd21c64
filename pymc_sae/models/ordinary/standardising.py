"""What the preliminary fit says of each block's coefficients, given the blocks before it.

The graph measures each coefficient from its approximate conditional mean, in conditional SDs. Any
values here leave the posterior exact. Good ones make it close to a standard normal.
"""

from dataclasses import dataclass

import numpy as np
from scipy import linalg

from pymc_sae._runtime.arrays import Floats, Ints
from pymc_sae.models.markov_field.whitening import field_arrays
from pymc_sae.models.pilot import Pilot, WeightedRegression
from pymc_sae.structure.blocks import Block
from pymc_sae.structure.layout import Layout
from pymc_sae.structure.sums import Sum

_JITTER = 1e-9  # on the diagonal of a correlation matrix, in case columns are nearly collinear


@dataclass(frozen=True)
class Standardising:
    """Independent normal likelihoods exp(score * b - information * b**2 / 2) of some numbers b.

    Those are a joint block's coefficients after a rotation, or an indexed block's in an order that
    does not depend on the table's. Joint blocks are the dense ones and those with few labels.
    """

    is_joint: bool
    information: Floats
    score: Floats  # when the coefficients of the earlier joint blocks are 0
    coupling: Floats | None = None  # how the score falls as those rise
    rotation: Floats | None = None  # takes b to a joint block's coefficients
    position: Ints | None = None  # of each of an indexed block's coefficients among b
    parent: Ints | None = None  # of a cluster: its area's position among the areas' b
    effects: Ints | None = None  # where a part has a field: the positions of b among its effects
    is_in_field: bool = False


@dataclass(frozen=True)
class FieldStandardising:
    """What the ordinary graph needs of a Markov random field."""

    packed: Ints  # `FieldArrays`
    middle: Floats  # the joint blocks' values in the preliminary fit
    first_effect: Ints  # one number
    no_scores: Floats  # a zero for each effect
    no_noise: Floats  # and for each of the field's


def _uninformed(block: Block, is_joint: bool) -> Standardising:
    """Leave a structured prior's normals as they are, which is the non-centred form."""
    count = block.prior.count_normals(block.size)
    return Standardising(is_joint, np.zeros(count), np.zeros(count))


def _joint(block: Block, mode: Floats, root: Floats, start: int, variance: float) -> Standardising:
    """Condition on the earlier blocks. ``root`` is the covariance's lower Cholesky factor."""
    if not block.prior.innovations.is_independent:
        return _uninformed(block, is_joint=True)
    earlier = slice(0, start)
    here = slice(start, start + block.prior.count_normals(block.size))
    rotation, conditional_sds, _ = np.linalg.svd(root[here, here])
    precision = conditional_sds**-2.0
    information = np.maximum(precision - 1 / variance, 0)
    to_score = (precision * (information > 0))[:, None] * rotation.T
    if not start:
        return Standardising(True, information, to_score @ mode[here], rotation=rotation)
    slopes = linalg.solve_triangular(root[earlier, earlier].T, root[here, earlier].T).T
    score = to_score @ (mode[here] - slopes @ mode[earlier])
    return Standardising(True, information, score, -to_score @ slopes, rotation)


def _indexed(
    block: Block, layout: Layout, fit: WeightedRegression, columns: Ints, widths: Floats
) -> Standardising:
    """Take an indexed block's terms. ``columns`` are the joint ones, in the graph's order."""
    if not block.prior.is_independent and block not in layout.field:
        return _uninformed(block, is_joint=False)
    first = len(layout.fixed_precision)
    if block.to_spread:
        first += layout.starts[layout.n_mean_indexed]
    positions = layout.positions[block.name] - first
    here = slice(positions.min(), positions.max() + 1)
    effects = np.arange(here.start, here.stop) if layout.field and not block.to_spread else None
    if block in layout.field:
        return Standardising(False, np.empty(0), np.empty(0), effects=effects, is_in_field=True)
    information, score = (terms[here] for terms in fit.effect_terms())
    parent = fit.parent[here] if block is layout.part.clusters and layout.has_clusters else None
    if parent is not None and not layout.part.mean.indexed[0].prior.is_independent:
        score = score - information * fit.effect_mode[parent]
        parent = None
    coupling = fit.coupling[here][:, columns] * widths * (information > 0)[:, None]
    return Standardising(
        False,
        information,
        score,
        coupling if columns.size else None,
        position=positions - here.start,
        parent=parent,
        effects=effects,
    )


def _covariance_root(fit: WeightedRegression, columns: Ints, widths: Floats) -> Floats:
    """Factor the covariance of some dense coefficients, given the rest, over their widths."""
    sd = np.sqrt(np.diag(fit.covariance))
    correlation = fit.covariance / np.outer(sd, sd) + _JITTER * np.eye(len(sd))
    given = np.setdiff1d(np.arange(len(sd)), columns)  # the errors' overall log SD
    order = np.r_[given, columns]
    root = np.linalg.cholesky(correlation[np.ix_(order, order)])[len(given) :, len(given) :]
    return (sd[columns] / widths)[:, None] * root


def _field(
    layout: Layout, fit: WeightedRegression, columns: Ints, widths: Floats
) -> FieldStandardising:
    to_dense = np.eye(len(columns))[:, columns] * widths
    here = layout.field_effects
    return FieldStandardising(
        packed=field_arrays(layout, fit, to_dense),
        middle=fit.mode[columns] / widths,
        first_effect=np.array(here.start),
        no_scores=np.zeros(len(fit.effect_mode)),
        no_noise=np.zeros(here.stop - here.start),
    )


def standardisings(
    total: Sum, layout: Layout, pilot: Pilot
) -> tuple[dict[Block, Standardising], FieldStandardising | None]:
    """Return each block's, in the order in which the graph must add them, and any field's."""
    is_mean = total is layout.part.mean
    fit = pilot.mean if is_mean else pilot.spread
    first_column = 0 if is_mean else layout.x.shape[1]
    formula = layout.part.mean.dense[0]
    joint = [b for b in total if layout.positions[b.name].max() < len(layout.fixed_precision)]
    # The formula comes last, since its spread given the others does not change with their priors.
    joint.sort(key=lambda block: block is formula)
    columns = np.array([k for block in joint for k in layout.positions[block.name]], int)
    columns -= first_column
    widths = np.ones(len(columns))
    if is_mean:
        widths[-formula.size :] = layout.formula_widths

    mode = fit.mode[columns] / widths
    root = _covariance_root(fit, columns, widths)
    result = {}
    start = 0
    for block in joint:
        result[block] = _joint(block, mode, root, start, pilot.variance_of(block, layout))
        start += len(layout.positions[block.name])
    for block in total.indexed:
        if block not in result:
            result[block] = _indexed(block, layout, fit, columns, widths)
    return result, _field(layout, fit, columns, widths) if is_mean and layout.field else None
