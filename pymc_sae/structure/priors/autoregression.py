"""Coefficients that are alike where they are adjacent, in space or in time."""

from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import eigsh

from pymc_sae._runtime.arrays import Floats, Ints, sum_by
from pymc_sae._runtime.kernels.sparse_cholesky import SparseCholesky
from pymc_sae.structure.priors.base import BlockPrior, SparsePrecision
from pymc_sae.structure.priors.independent import Independent

_ZERO = -1  # in place of a coefficient's position: the number 0
_FREE = -1  # in place of a part's number: the coefficient is in no sum
_MOST_DENSE_EIGENVECTORS = 300
_SHIFT_FROM_0 = 1e-6  # makes the precision invertible, to find its least eigenvalues
_LEAST_STEP_SHARE = 1e-6  # of the middle step: a time at a walk's origin needs a finite precision


def _geometric_mean(values: Floats) -> float:
    return float(np.exp(np.log(values).mean()))


def connected_parts(size: int, pairs: Ints) -> Ints:
    """Number the connected parts of a graph, whose edges are the rows of ``pairs``."""
    edges = sparse.coo_array((np.ones(len(pairs)), tuple(pairs.T)), (size, size))
    return sparse.csgraph.connected_components(edges, directed=False)[1]


def _variances_about_part_means(differences: sparse.csr_array, part: Ints) -> Floats:
    """Return the variances of an intrinsic autoregression that sums to 0 in each part."""
    # A prior on one node of each part makes the precision invertible, and changes no difference.
    pinned = np.zeros(len(part))
    pinned[np.unique(part, return_index=True)[1]] = 1
    factor = SparseCholesky.of(differences.T @ differences + sparse.diags_array(pinned))
    part_sizes = np.bincount(part)
    covariance_with_mean = factor.solve(1.0 / part_sizes[part])
    variance_of_mean = sum_by(part, covariance_with_mean, len(part_sizes)) / part_sizes
    return factor.inverse_diagonal() - 2 * covariance_with_mean + variance_of_mean[part]


def _difference_matrix(first: Ints, second: Ints, weight: Floats, size: int) -> sparse.csr_array:
    has_second = second != _ZERO
    rows = np.arange(len(first))
    root = np.sqrt(weight)
    cells = np.r_[rows, rows[has_second]], np.r_[first, second[has_second]]
    return sparse.csr_array((np.r_[root, -root[has_second]], cells), (len(first), size))


@dataclass(frozen=True, eq=False)
class Autoregression(Independent):
    """The density is that of independent normal differences between pairs of coefficients.

    A difference's variance is the learned one over its weight. The weights are scaled so that the
    coefficients' variances have the learned one as their geometric mean (Sørbye and Rue, 2014).
    """

    first: Ints  # by pair
    second: Ints  # or -1, for a difference from 0
    weight: Floats
    part: Ints  # by coefficient: those of one part sum to 0. It is -1 where nothing does

    is_independent = False
    is_exchangeable = False

    @classmethod
    def on_graph(cls, scale: float, size: int, pairs: Ints) -> "Autoregression":
        """Make the intrinsic autoregression, which each connected part has by itself.

        An island's coefficient is independent. ``pairs`` has each edge once, as a row.
        """
        first, second = pairs.T
        part = connected_parts(size, pairs)
        part_sizes = np.bincount(part)
        is_island = part_sizes[part] == 1
        differences = _difference_matrix(first, second, np.ones(len(pairs)), size)
        variances = np.where(is_island, 1.0, _variances_about_part_means(differences, part))
        typical_variance = np.exp(sum_by(part, np.log(variances), len(part_sizes)) / part_sizes)

        islands = np.flatnonzero(is_island)
        number_of_part = np.cumsum(part_sizes > 1) - 1
        return cls(
            scale,
            first=np.r_[first, islands],
            second=np.r_[second, np.full(len(islands), _ZERO)],
            weight=np.r_[typical_variance[part[first]], np.ones(len(islands))],
            part=np.where(is_island, _FREE, number_of_part[part]),
        )

    @classmethod
    def walks(cls, scale: float, times: Floats, surveyed: Floats, count: int) -> "Autoregression":
        """Make ``count`` independent random walks, each with a coefficient for each sorted time.

        They are 0 halfway between the two middle ones of the ``surveyed`` times, and are scaled on
        those. So a time that is only forecast changes nothing at the others.
        """
        middle = len(surveyed) // 2
        before, after = surveyed[middle - 1], surveyed[middle]
        origin = (before + after) / 2

        # Each step leads away from the origin, from the time before it or from the origin itself.
        steps = np.arange(len(times))
        previous = np.where(times > origin, steps - 1, steps + 1)
        starts_at_origin = (times > origin) != (times[previous] > origin)
        lengths = np.abs(times - np.where(starts_at_origin, origin, times[previous]))
        lengths = np.maximum(lengths, _LEAST_STEP_SHARE * (after - before))
        weight = _geometric_mean(np.abs(surveyed - origin)) / lengths

        offsets = len(times) * np.arange(count)[:, None]
        return cls(
            scale,
            first=(offsets + steps).ravel(),
            second=np.where(starts_at_origin, _ZERO, offsets + previous).ravel(),
            weight=np.tile(weight, count),
            part=np.full(count * len(times), _FREE),
        )

    @property
    def innovations(self) -> BlockPrior:
        """The prior of the independent coefficients that `root` combines."""
        return Independent(self.scale)

    def count_normals(self, size: int) -> int:
        """Count the coefficients, less one for each sum."""
        return size - int(self.part.max() + 1)

    def sparse_precision(self) -> SparsePrecision:
        """Give the weighted differences, and the sums."""
        size = len(self.part)
        summed = np.flatnonzero(self.part != _FREE)
        cells = self.part[summed], summed
        sums = sparse.csr_array((np.ones(len(summed)), cells), (self.part.max() + 1, size))
        return SparsePrecision(_difference_matrix(self.first, self.second, self.weight, size), sums)

    def smoothest_patterns(self, count: int) -> Floats:
        """Give up to so many of `root`'s first columns, which have the largest variances."""
        differences, sums = self.sparse_precision()
        size = len(self.part)
        n_wanted = count + sums.shape[0]
        if size <= max(_MOST_DENSE_EIGENVECTORS, 2 * n_wanted):
            return self.root()[:, :count]
        start = np.random.default_rng(0).normal(size=size)
        precision = (differences.T @ differences).tocsc()
        precisions, vectors = eigsh(precision, n_wanted, sigma=-_SHIFT_FROM_0, v0=start)
        has_variance = np.argsort(precisions)[sums.shape[0] :]
        return vectors[:, has_variance] / np.sqrt(precisions[has_variance])

    def root(self) -> Floats:
        """Give the precision's eigenvectors, each times its SD."""
        differences, sums = self.sparse_precision()
        precisions, vectors = np.linalg.eigh((differences.T @ differences).toarray())
        has_variance = slice(sums.shape[0], None)  # each sum is a direction of no precision
        return vectors[:, has_variance] / np.sqrt(precisions[has_variance])
