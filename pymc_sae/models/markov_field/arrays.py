"""The constants that the field's compiled code reads."""

from typing import Any, NamedTuple

from scipy import sparse

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.compile.packing import Indices, ShortMatrix, Vector, pack, unpacker


class SparseRows(NamedTuple):
    """A sparse matrix, row by row."""

    starts: Indices
    columns: Indices
    values: Vector


def packed_rows(matrix: Any) -> Ints:
    """Pack a matrix as `SparseRows`."""
    rows = sparse.csr_array(matrix)
    rows.sort_indices()
    return pack(SparseRows(rows.indptr, rows.indices, rows.data))


class FieldArrays(NamedTuple):
    """The map from standard normals to the field's effects. Sparse matrices are packed.

    With H = L D L' the effects' precision in the preliminary fit, an unscaled effect is
    mode + slopes @ predictors + inverse(L') @ (sds * noise).
    """

    first_effect: Indices  # one number: where the field starts among the part's effects
    block_starts: Indices  # within the field, and where the last block ends
    block_variances: Indices  # the number of each block's variance
    block_ranks: Vector  # its effects, less its sums
    typical_information: Vector  # the data's, on one of its effects
    # The number of the variance of the independent effects that share the data with a spatial
    # block, or -1 for any other block, and the typical variance of the data on one of them.
    partner_variances: Indices
    data_variances: Vector
    pilot_variances: Vector  # of all the mean's indexed blocks, which are a part's first ones

    mode: Vector
    # The predictors are the dense coefficients' distances from their mode, and then each variance's
    # change from `pilot_variances`, over the sum of the two. That is bounded, unlike a log's.
    slopes: ShortMatrix
    sds: Vector
    order: Indices  # in which the effects were eliminated
    later_effects: Indices  # L' without its diagonal

    precision: Indices  # of the prior, at variances of 1
    sums: Indices  # those that are 0
    corrections: Indices  # (effect, sum): how to take a sum away with the least change
    sum_precisions: Vector  # of each sum before it is taken away
    compensation: Indices  # how the absorbing effects move as the others are scaled
    coupling: Indices  # (any effect, field's effect): how the first one's canonical mean falls


unpack_rows = unpacker(SparseRows)
unpack_field = unpacker(FieldArrays)
