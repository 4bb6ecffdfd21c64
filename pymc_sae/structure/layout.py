"""One part's blocks as a few arrays, on which NUTS and Gibbs both work.

All coefficients lie in one vector: those of ``x``, then of ``z``, then the indexed effects. Rows
and areas are sorted, so that a seed's draws do not depend on the tables' order.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae.data.regression.basis import Basis, centring
from pymc_sae.data.regression.robust import robust_sd, winsorised
from pymc_sae.data.survey import Survey
from pymc_sae.structure.blocks import Block, Indexed
from pymc_sae.structure.model import Part, PartSample

# A block with few labels is tied to the intercept, so it is sampled with the dense ones.
_MOST_DENSE_LABELS = 150
_SPIKE_FLOOR, _FEWEST_FREE, _UNTRAPPED_UNITS = 0.067, 50, 500
_INTERCEPT_SDS = 5.0  # of the response: the SD of a proper prior on the intercept


@dataclass(frozen=True, eq=False)
class Layout:
    """A part, as arrays."""

    part: Part
    order: Ints  # these rows' positions among the part's units
    y: Floats
    base: Floats  # the mean when every coefficient is 0
    offset: Floats  # the log SD then
    blur: Floats
    power: Floats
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
    first_beta: Floats
    to_beta: Floats
    positions: dict[str, Ints]  # of each block's coefficients

    @property
    def has_clusters(self) -> bool:
        """Whether the second indexed block is nested in the areas."""
        return self.part.clusters is not None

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
        typical = self.part.scale**2 * np.exp(-2 * self.offset.mean())
        beyond = max(self.power.sum() - _UNTRAPPED_UNITS, 0)
        floor = _SPIKE_FLOOR * self._residual_variance() * np.sqrt(beyond)
        return max(floor, 1e-4 * typical), 4 * typical

    def _residual_variance(self) -> float:
        """Give a robust variance within areas or clusters, or 0 if too few units show it."""
        group = self.codes[int(self.has_clusters)]
        counts, both = np.bincount(group), np.column_stack([self.x, winsorised(self.y) - self.base])
        both -= (sum_by(group, both, len(counts)) / counts.clip(1)[:, None])[group]
        shared = counts[group] > 1
        free = shared.sum() - (counts > 1).sum() - self.x.shape[1]
        if free < _FEWEST_FREE or not self.part.law.is_mixture:
            return 0.0
        x, y = both[shared, :-1], both[shared, -1]
        gram = x.T @ x
        slopes = np.linalg.solve(gram + 1e-6 * np.diag(np.diag(gram) + 1), x.T @ y)
        residuals = (y - x @ slopes) * np.exp(-self.offset[shared])
        return float(robust_sd(residuals) ** 2 * shared.sum() / free)

    def named(self, coefficients: Any, variances: Any) -> dict[str, Any]:
        """Name a sampler's vectors, which lie on the last axis. They may be symbolic."""
        named = {name: coefficients[..., at] for name, at in self.positions.items()}
        formula = self.part.mean.dense[0].name
        named[formula] = self.first_beta + named[formula] @ self.to_beta.T
        return named | {name: variances[..., k] for k, name in enumerate(self.part.variances)}


def regression_basis(block: Block, x: Floats, centre: float) -> tuple[Floats, ...]:
    """Give beta's prior mean, the map from standardised coefficients to it, and their SDs."""
    has_intercept, q = bool((x[:, 0] == 1).all()), x.shape[1]
    first, sds = np.zeros(q), np.full(q, block.scale)
    if has_intercept:
        first[0] = centre
    sds[: 1 if has_intercept else q] *= _INTERCEPT_SDS
    return first, centring(x)[1], sds


def prior_centre(sample: PartSample) -> float:
    """Give the centre of a proper prior on the intercept."""
    return float(np.median(sample.y)) if sample.part.law.variances else 0.0


def _regression(sample: PartSample) -> tuple[Floats, Floats, Floats, Floats]:
    """Give a well-conditioned basis, the beta at its origin, the map to beta, and precisions."""
    block = sample.part.mean.dense[0]
    x = sample.mean.x[:, : block.size]
    if np.isinf(block.scale):
        basis = Basis.of(x, sample.y)
        return basis.columns, basis.to_beta @ basis.fitted, basis.to_beta, np.zeros(block.size)
    first, to_beta, sds = regression_basis(block, x, prior_centre(sample))
    return centring(x)[0], first, to_beta, sds**-2.0


def _is_few(block: Indexed) -> bool:
    own_labels = block.shared_dim is None and not block.multiplied and not block.to_spread
    return own_labels and block.size <= _MOST_DENSE_LABELS


def lay_out(sample: PartSample, survey: Survey) -> Layout:
    """Arrange a part."""
    order = np.argsort(np.argsort(survey.canonical_rows)[sample.rows])
    part, sample, area_rank = sample.part, sample.take(order), np.argsort(survey.areas.by_label)
    basis, first_beta, to_beta, precision = _regression(sample)

    indexed = [
        (block, design.codes[:, k], design.multipliers[:, k])
        for total, design in ((part.mean, sample.mean), (part.spread, sample.spread))
        for k, block in enumerate(total.indexed)
    ]
    few = [(block, codes) for block, codes, _ in indexed if _is_few(block)]
    indexed = [own for own in indexed if not _is_few(own[0])]
    dummies = (np.eye(block.size)[codes] for block, codes in few)
    x = np.concatenate([basis, sample.mean.x[:, basis.shape[1] :], *dummies], axis=1)
    dense: list[Block] = [*part.mean.dense, *(block for block, _ in few), *part.spread.dense]

    def ranks(block: Block) -> Ints:
        return area_rank if block.shared_dim == "area" else np.arange(block.size)

    blocks = [*dense, *(block for block, _, _ in indexed)]
    sizes = [block.size for block in blocks]
    firsts = np.cumsum([0, *sizes])
    starts = firsts[len(dense) :] - firsts[len(dense)]
    codes = np.array([starts[k] + ranks(own[0])[own[1]] for k, own in enumerate(indexed)])
    parent = np.full(starts[-1], -1)
    if part.clusters is not None:
        parent[starts[1] : starts[2]] = 0  # any area serves a cluster with no rows
        parent[codes[1]] = codes[0]

    owners = [part.variances.index(own.variance) if own.learned else -1 for own in blocks]
    fixed = np.repeat([0 if own.learned else own.scale**-2 for own in dense], sizes[: len(dense)])
    scales = {block.variance: block.scale for block in blocks}
    return Layout(
        part=part,
        order=order,
        y=sample.y,
        base=sample.mean.x[:, : len(first_beta)] @ first_beta + sample.mean.offset,
        offset=sample.spread.offset,
        blur=sample.blur,
        power=sample.power,
        x=np.ascontiguousarray(x),
        z=sample.spread.x,
        codes=codes,
        multipliers=np.array([multiplier for _, _, multiplier in indexed]),
        n_mean_indexed=sum(not block.to_spread for block, _, _ in indexed),
        starts=starts,
        parent=parent,
        owner=np.repeat(owners, sizes),
        fixed_precision=np.r_[precision, fixed[len(precision) :]].astype(float),
        scales=np.array([scales[name] for name in part.variances]),
        first_beta=first_beta,
        to_beta=to_beta,
        positions={own.name: firsts[k] + ranks(own) for k, own in enumerate(blocks)},
    )
