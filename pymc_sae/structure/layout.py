"""One part's blocks as a few arrays, on which NUTS and Gibbs both work.

All coefficients lie in one vector: those of ``x``, then of ``z``, then the indexed effects. Rows
and areas are sorted, so that a seed's draws do not depend on the tables' order.

An indexed block whose prior ties its effects together is laid out in one of two ways. A small one
is dense columns with independent coefficients. Large ones make up a Markov random field.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae.constants.priors import (
    INTERCEPT_PRIOR_SDS,
    SPIKE_FLOOR_FACTOR,
    SPIKE_FLOOR_LEAST_DF,
    SPIKE_FLOOR_RIDGE,
    UNITS_WITHOUT_SPIKE_FLOOR,
    VARIANCE_CEILING_SHARE,
    VARIANCE_FLOOR_SHARE,
)
from pymc_sae.data.regression.basis import Basis, centring, has_intercept
from pymc_sae.data.regression.robust import robust_sd, winsorised
from pymc_sae.data.survey import Survey
from pymc_sae.structure.blocks import Block, Indexed
from pymc_sae.structure.model import Part, PartSample
from pymc_sae.structure.terms.regression import Regression
from pymc_sae.tables.compound import combinations

# A block with few labels is tied to the intercept, so it is sampled with the dense ones.
_MOST_DENSE_LABELS = 150
# A field is far cheaper, and holds its own blocks' correlations, so beside one fewer are dense.
_MOST_LABELS_BESIDE_A_FIELD = 60
_AREA_BLOCK = 0  # positions among the indexed blocks
_CLUSTER_BLOCK = 1


@dataclass(frozen=True, eq=False)
class Layout:
    """A part, as arrays."""

    part: Part
    order: Ints  # these rows' positions among the part's units
    y: Floats
    base: Floats  # the mean when every coefficient is 0
    offset: Floats  # the log SD then
    rounding_variance: Floats
    likelihood_weight: Floats
    x: Floats  # (row, coefficient) of the mean
    z: Floats  # (row, coefficient) of the log SD
    codes: Ints  # (indexed block, row): positions among the effects
    multipliers: Floats
    n_mean_indexed: int  # the first indexed blocks go to the mean, and the rest to the log SD
    starts: Ints  # where each indexed block's effects start, and where the last ends
    parent: Ints  # by effect: a cluster's area, else -1. Clusters are the second indexed block
    owner: Ints  # by coefficient: its learned variance, or -1
    fixed_precision: Floats  # by coefficient of x and z; 0 for a learned or flat prior
    scales: Floats  # by variance: as in `Block`
    first_beta: Floats  # beta when every coefficient is 0
    to_beta: Floats  # from the formula's coefficients here to beta's departure from that
    positions: dict[str, Ints]  # of each block's coefficients
    roots: dict[str, Floats]  # by tied block that is dense: from its coefficients to its effects
    field: tuple[Indexed, ...]  # the blocks that are sampled as one field. They follow each other

    @property
    def has_clusters(self) -> bool:
        """Whether the second indexed block is nested in the areas."""
        return bool((self.parent >= 0).any())

    @property
    def field_effects(self) -> slice:
        """Where the field lies among the effects."""
        start = int(self.positions[self.field[0].name][0]) - len(self.fixed_precision)
        return slice(start, start + sum(block.size for block in self.field))

    @property
    def formula_widths(self) -> Floats:
        """The prior SDs of the formula's standardised coefficients, in units of its block's."""
        formula = self.part.mean.dense[0]
        if formula.prior.is_flat:
            return np.ones(formula.size)
        return self.fixed_precision[: formula.size] ** -0.5 / formula.prior.scale

    @cached_property
    def variance_bounds(self) -> tuple[float, float]:
        """Give (a, b) of the factor exp(-(a / s)**2 - s / b) on the narrow variance s's prior.

        Where covariates fix some responses almost exactly, a mixture has a second mode with a spike
        on those, which predicts badly and traps chains. The floor grows with the sample, as the
        spike's likelihood does, and holds s above about a fifth of the residuals' variance. A small
        sample's chains pass between the modes, and there a floor would only blunt a true mixture.
        """
        if self.part.information is not None:
            return 0.0, np.inf
        response_variance = self.part.scale**2 * np.exp(-2 * self.offset.mean())
        excess_units = max(self.likelihood_weight.sum() - UNITS_WITHOUT_SPIKE_FLOOR, 0)
        spike_floor = SPIKE_FLOOR_FACTOR * self._residual_variance() * np.sqrt(excess_units)
        floor = max(spike_floor, VARIANCE_FLOOR_SHARE * response_variance)
        return floor, VARIANCE_CEILING_SHARE * response_variance

    def _residual_variance(self) -> float:
        """Return a mixture's robust variance within areas or clusters, or 0 if too few show it."""
        if not self.part.family.is_mixture:
            return 0.0
        group = self.codes[_CLUSTER_BLOCK if self.has_clusters else _AREA_BLOCK]
        group_sizes = np.bincount(group)
        # A unit that is alone in its group says nothing about the variance within groups.
        is_informative = group_sizes[group] > 1
        n_informative = is_informative.sum()
        degrees_of_freedom = n_informative - (group_sizes > 1).sum() - self.x.shape[1]
        if degrees_of_freedom < SPIKE_FLOOR_LEAST_DF:
            return 0.0

        x_and_y = np.column_stack([self.x, winsorised(self.y) - self.base])
        group_means = sum_by(group, x_and_y, len(group_sizes)) / group_sizes.clip(1)[:, None]
        x_and_y -= group_means[group]
        x = x_and_y[is_informative, :-1]
        y = x_and_y[is_informative, -1]
        gram = x.T @ x
        penalty = SPIKE_FLOOR_RIDGE * np.diag(np.diag(gram) + 1)
        slopes = np.linalg.solve(gram + penalty, x.T @ y)
        residuals = (y - x @ slopes) * np.exp(-self.offset[is_informative])
        return float(robust_sd(residuals) ** 2 * n_informative / degrees_of_freedom)

    def named(self, coefficients: Any, variances: Any) -> dict[str, Any]:
        """Name a sampler's vectors, which lie on the last axis. They may be symbolic."""
        named = {name: coefficients[..., indices] for name, indices in self.positions.items()}
        formula = self.part.mean.dense[0].name
        named[formula] = self.first_beta + named[formula] @ self.to_beta.T
        for name, root in self.roots.items():
            named[name] = named[name] @ root.T
        return named | {name: variances[..., k] for k, name in enumerate(self.part.variances)}


def regression_basis(block: Block, x: Floats, centre: float) -> tuple[Floats, ...]:
    """Give beta's prior mean, the map from standardised coefficients to it, and their SDs."""
    prior_mean = np.zeros(x.shape[1])
    prior_sds = np.full(x.shape[1], block.prior.scale)
    if has_intercept(x):
        prior_mean[0] = centre
        prior_sds[0] *= INTERCEPT_PRIOR_SDS
    else:  # any column may have to carry the level
        prior_sds *= INTERCEPT_PRIOR_SDS
    _, to_beta = centring(x)
    return prior_mean, to_beta, prior_sds


def prior_centre(sample: PartSample) -> float:
    """Give the centre of a proper prior on the intercept."""
    return sample.part.family.intercept_centre(sample.y, sample.mean.offset)


def _regression(sample: PartSample) -> tuple[Floats, Floats, Floats, Floats]:
    """Give a well-conditioned basis, the beta at its origin, the map to beta, and precisions."""
    block = sample.part.mean.dense[0]
    x = sample.mean.x[:, : block.size]
    if block.prior.is_flat:
        basis = Basis.of(x, sample.part.family.on_link_scale(sample.y))
        return basis.columns, basis.to_beta @ basis.fitted, basis.to_beta, np.zeros(block.size)
    stated_prior = Regression.normal_prior(block)
    if stated_prior is not None:
        prior_mean, prior_root = stated_prior
        return x @ prior_root, prior_mean, prior_root, np.ones(block.size)
    prior_mean, to_beta, prior_sds = regression_basis(block, x, prior_centre(sample))
    standardised, _ = centring(x)
    return standardised, prior_mean, to_beta, prior_sds**-2.0


class _IndexedOnRows(NamedTuple):
    """An indexed block, with each row's code and multiplier."""

    block: Indexed
    codes: Ints
    multipliers: Floats


def _indexed_on_rows(sample: PartSample) -> list[_IndexedOnRows]:
    """Return the indexed blocks of the mean, and then those of the log SD."""
    part = sample.part
    return [
        _IndexedOnRows(block, design.codes[:, k], design.multipliers[:, k])
        for blocks, design in ((part.mean, sample.mean), (part.spread, sample.spread))
        for k, block in enumerate(blocks.indexed)
    ]


def _is_tied(block: Block) -> bool:
    return block.prior.sparse_precision() is not None


def _is_sampled_as_dummies(block: Indexed, part: Part, has_field: bool) -> bool:
    if block.shared_dim is not None or block.multiplied or block.to_spread:
        return False
    if has_field and any(map(_is_tied, part.mean.indexed)):
        return block.size <= _MOST_LABELS_BESIDE_A_FIELD
    return block.size <= _MOST_DENSE_LABELS or _is_tied(block)


def _dummies(effect: _IndexedOnRows, roots: dict[str, Floats]) -> Floats:
    if effect.block.name in roots:
        return roots[effect.block.name][effect.codes]
    return np.eye(effect.block.size)[effect.codes]


def _are_clusters_nested(part: Part, indexed: list[_IndexedOnRows]) -> bool:
    """Tell whether each cluster lies in one area. One that returns in another period does not."""
    if part.clusters is None:
        return False
    cluster = indexed[_CLUSTER_BLOCK].codes
    n_pairs = combinations(cluster, indexed[_AREA_BLOCK].codes).max() + 1
    return n_pairs == len(np.unique(cluster))


def _field_among(part: Part, crossed: list[_IndexedOnRows]) -> list[_IndexedOnRows]:
    """Choose the field's blocks. Beside a tied block, plain effects join it, as they overlap."""
    if not any(map(_is_tied, part.mean.indexed)):
        return []
    return [
        effect
        for effect in crossed
        if not (effect.block.multiplied or effect.block.to_spread)
        and (_is_tied(effect.block) or effect.block.prior.is_independent)
    ]


def _ranks(block: Block, width: int, area_rank: Ints) -> Ints:
    """Return each coefficient's position within its block, once the areas are sorted."""
    return area_rank if block.shared_dim == "area" else np.arange(width)


def _parents(has_clusters: bool, codes: Ints, starts: Ints) -> Ints:
    """Return, for each indexed effect, its area if it is a nested cluster's, and else -1."""
    parent = np.full(starts[-1], -1)
    if has_clusters:
        clusters = slice(starts[_CLUSTER_BLOCK], starts[_CLUSTER_BLOCK + 1])
        parent[clusters] = 0  # any area serves a cluster with no rows
        parent[codes[_CLUSTER_BLOCK]] = codes[_AREA_BLOCK]
    return parent


def _owners(part: Part, widths: dict[Block, int]) -> Ints:
    """Return, for each coefficient, the position of its learned variance, or -1."""
    by_block = [part.variances.index(block.variance) if block.learned else -1 for block in widths]
    return np.repeat(by_block, list(widths.values()))


def _fixed_precision(dense: dict[Block, int], formula_precision: Floats) -> Floats:
    """Return each dense coefficient's prior precision, or 0 if it is learned or flat."""
    by_block = [0 if block.learned else block.prior.scale**-2 for block in dense]
    precision = np.repeat(by_block, list(dense.values())).astype(float)
    precision[: len(formula_precision)] = formula_precision
    return precision


def lay_out(sample: PartSample, survey: Survey, *, has_field: bool = True) -> Layout:
    """Arrange a part. Without a field, every tied block is dense, however large."""
    canonical_rank = np.argsort(survey.canonical_rows)
    order = np.argsort(canonical_rank[sample.rows])
    sample = sample.take(order)
    part = sample.part
    area_rank = survey.areas.rank

    every_indexed = _indexed_on_rows(sample)
    as_dummies = [
        each for each in every_indexed if _is_sampled_as_dummies(each.block, part, has_field)
    ]
    indexed = [
        each for each in every_indexed if not _is_sampled_as_dummies(each.block, part, has_field)
    ]
    has_clusters = _are_clusters_nested(part, indexed)
    n_nested = 2 if has_clusters else 1
    in_field = _field_among(part, indexed[n_nested:]) if has_field else []
    field = tuple(effect.block for effect in in_field)
    others = [effect for effect in indexed[n_nested:] if effect.block not in field]
    indexed = [*indexed[:n_nested], *in_field, *others]

    basis, first_beta, to_beta, formula_precision = _regression(sample)
    formula_columns = sample.mean.x[:, : len(first_beta)]
    term_columns = sample.mean.x[:, basis.shape[1] :]
    every_root = {effect.block.name: effect.block.prior.root() for effect in as_dummies}
    roots = {name: root for name, root in every_root.items() if root is not None}
    dummies = [_dummies(effect, roots) for effect in as_dummies]
    x = np.concatenate([basis, term_columns, *dummies], axis=1)

    dense: dict[Block, int] = {block: block.size for block in part.mean.dense}
    for effect, columns in zip(as_dummies, dummies, strict=True):
        dense[effect.block] = columns.shape[1]
    dense |= {block: block.size for block in part.spread.dense}
    widths = dense | {effect.block: effect.block.size for effect in indexed}
    block_starts = np.cumsum([0, *widths.values()])
    effect_starts = block_starts[len(dense) :] - block_starts[len(dense)]
    codes = np.array(
        [
            effect_starts[k] + _ranks(effect.block, effect.block.size, area_rank)[effect.codes]
            for k, effect in enumerate(indexed)
        ]
    )
    positions = {
        block.name: block_starts[k] + _ranks(block, width, area_rank)
        for k, (block, width) in enumerate(widths.items())
    }
    prior_scales = {block.variance: block.prior.scale for block in widths}
    return Layout(
        part=part,
        order=order,
        y=sample.y,
        base=formula_columns @ first_beta + sample.mean.offset,
        offset=sample.spread.offset,
        rounding_variance=sample.rounding_variance,
        likelihood_weight=sample.likelihood_weight,
        x=np.ascontiguousarray(x),
        z=sample.spread.x,
        codes=codes,
        multipliers=np.array([effect.multipliers for effect in indexed]),
        n_mean_indexed=sum(not effect.block.to_spread for effect in indexed),
        starts=effect_starts,
        parent=_parents(has_clusters, codes, effect_starts),
        owner=_owners(part, widths),
        fixed_precision=_fixed_precision(dense, formula_precision),
        scales=np.array([prior_scales[name] for name in part.variances]),
        first_beta=first_beta,
        to_beta=to_beta,
        positions=positions,
        roots=roots,
        field=field,
    )
