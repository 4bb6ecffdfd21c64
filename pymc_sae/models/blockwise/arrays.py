"""The data that the compiled code reads. None is built into a graph, which is so reusable."""

from typing import NamedTuple

from pymc_sae._runtime.compile.packing import (
    IndexMatrix,
    Indices,
    Matrix,
    ShortCube,
    ShortMatrix,
    Vector,
    unpacker,
)

BLOCK_ROWS = 256
BLOCK_COLUMNS = 4  # taken at a time, which spares loads and stores


class LikelihoodArrays(NamedTuple):
    """What the likelihood needs. The fields are those of `Layout`.

    Dense blocks are multiplied in single precision, which halves their cost. Only the coefficients'
    distance from ``reference`` is, so a fitted value is off by about 1e-7 of its own posterior SD.
    """

    form: Indices  # one number from FORM_CODES, or none if another kernel has the likelihood
    reference: Vector  # dense coefficients near the mode, which base and offset include
    widths: Indices  # the columns of x and of z, before they were padded with zeros
    base: Vector
    offset: Vector
    rounding_variance: Vector
    likelihood_weight: Vector
    x: ShortCube  # (block of rows, coefficient, row in block), for one pass over memory
    z: ShortCube
    mean_codes: IndexMatrix
    mean_multipliers: Matrix
    spread_codes: IndexMatrix
    spread_multipliers: Matrix


class Coordinates(NamedTuple):
    """The map from free numbers to coefficients and variances.

    The free numbers are the joint ones, one for each indexed effect, and one for each variance.
    The joint ones give the dense coefficients and, last, the log of the errors' overall SD.
    """

    mixing: Matrix  # lower triangular: gives the joint ones their correlations
    origin: Vector  # joint values = origin + rotation @ rotated values
    rotation: Matrix
    fixed_precision: Vector  # of the joint values' priors
    owner: Indices  # of each rotated value and effect: its variance, or -1
    information: Vector  # the data's, on each of those
    # Information times estimate. An effect's is for joint values that are at `middle`.
    canonical_mean: Vector
    coupling: ShortMatrix  # (effect, joint value): how the canonical mean falls as that value rises
    middle: Vector  # the joint values in the preliminary fit
    parent: Indices  # by effect: a cluster's area, or -1
    field: Indices  # packed `FieldArrays`, or empty. Its effects have no owner or information here
    # By variance. With t = centre + step * free number, SD = knee * expm1(rate * softplus(t)).
    centre: Vector
    step: Vector
    knee: Vector  # or 0, in which case t is the log variance
    rate: Vector
    scale: Vector  # of the half-t prior on the SD, or infinite for a flat prior on the variance
    log_share: Vector  # one number, or none: if so, the first two variances are a sum and a share


class PartArrays(NamedTuple):
    """All the data of one part's model."""

    y: Vector  # in the sample's order
    order: Indices  # as in `Layout`
    units: Indices  # packed
    coordinates: Indices  # packed
    first_beta: Vector
    to_beta: Matrix
    centres: Vector  # as in `ModelArrays`
    steps: Vector  # of a mixture's two further numbers
    bounds: Vector  # (a, 1 / b) of `Layout.variance_bounds`


unpack_units = unpacker(LikelihoodArrays)
unpack_coordinates = unpacker(Coordinates)
