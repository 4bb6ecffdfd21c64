"""Graphs of neighbours, and BYM2's covariance written out."""

import numpy as np
from scipy import sparse


def random_pairs(rng, size, count):
    pairs = np.sort(rng.integers(size, size=(count, 2)), axis=1)
    return np.unique(pairs[pairs[:, 0] != pairs[:, 1]], axis=0)


def lattice_pairs(rows, columns):
    cells = np.arange(rows * columns).reshape(rows, columns)
    across = np.column_stack([cells[:, :-1].ravel(), cells[:, 1:].ravel()])
    return np.vstack([across, np.column_stack([cells[:-1].ravel(), cells[1:].ravel()])])


def bym2_covariance(size, pairs):
    """That of the spatial part: a scaled pseudo-inverse in each part, and 1 for an island."""
    adjacent = np.zeros((size, size))
    adjacent[tuple(pairs.T)] = adjacent[tuple(pairs.T[::-1])] = 1
    count, part = sparse.csgraph.connected_components(adjacent)
    covariance = np.eye(size)
    for inside in (np.ix_(part == k, part == k) for k in range(count) if (part == k).sum() > 1):
        laplacian = np.diag(adjacent[inside].sum(axis=1)) - adjacent[inside]
        inverse = np.linalg.pinv(laplacian, hermitian=True, rcond=1e-10)
        covariance[inside] = inverse / np.exp(np.log(np.diag(inverse)).mean())
    return covariance
