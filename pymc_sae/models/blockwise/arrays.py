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


class Units(NamedTuple):
    """What the likelihood needs. The fields are those of `Layout`.

    Dense blocks are multiplied in single precision, which halves their cost. Only the coefficients'
    distance from ``reference`` is, so a fitted value is off by about 1e-7 of its own posterior SD.
    """

    components: Indices  # one number: the law's normals, or 0 for a response of 0 or 1
    reference: Vector  # dense coefficients near the mode, which base and offset include
    widths: Indices  # the columns of x and of z, before they were padded with zeros
    base: Vector
    offset: Vector
    blur: Vector
    power: Vector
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
    pull: Vector  # information times estimate; for an effect, when the joint values are at `middle`
    coupling: ShortMatrix  # (effect, joint value): how the pull falls as that value rises
    middle: Vector
    parent: Indices
    centre: Vector  # by variance: where its free number's 0 lies,
    step: Vector  # how far one unit of that goes,
    knee: Vector  # with the rate: SD = knee * expm1(rate * softplus), or 0 to stay in logs,
    rate: Vector
    scale: Vector  # and its prior's scale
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


unpack_units, unpack_coordinates = unpacker(Units), unpacker(Coordinates)
