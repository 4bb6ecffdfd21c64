"""Draws of areas' values that are too many to keep, and are computed some areas at a time."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any, TypeVar

import numpy as np

from pymc_sae._runtime.arrays import SLICE_VALUES, Floats, Ints, slices
from pymc_sae._runtime.workers import map_on_threads, single_threaded_blas

Result = TypeVar("Result")

_MOST_KEPT = 4 * SLICE_VALUES
_FEWEST_PIECE_AREAS = 100


@dataclass(frozen=True)
class Streamed:
    """A (draw, area) array. ``compute`` gives the columns of one of the ``pieces``."""

    n_draws: int
    pieces: Sequence[Ints]  # of areas
    compute: Callable[[int], Floats]  # from the piece's number

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of draws and of areas."""
        return self.n_draws, sum(map(len, self.pieces))


Values = Floats | Streamed


def in_pieces(areas: Ints, n_draws: int) -> list[Ints]:
    """Cut some areas into pieces whose draws are a small block."""
    size = max(SLICE_VALUES // (8 * n_draws), _FEWEST_PIECE_AREAS)
    return [areas[piece] for piece in slices(len(areas), size)]


def each_piece(
    values: Values, function: Callable[[Floats, Any], Result]
) -> Iterator[tuple[Any, Result]]:
    """Yield some areas with ``function(their columns, those areas)``, until all are done."""
    if not isinstance(values, Streamed):
        yield slice(None), function(values, slice(None))
        return

    def of_piece(number: int) -> tuple[Ints, Result]:
        areas = values.pieces[number]
        return areas, function(values.compute(number), areas)

    with single_threaded_blas:
        yield from map_on_threads(of_piece, range(len(values.pieces)))


def whole(values: Values) -> Floats:
    """Return all the values at once."""
    if not isinstance(values, Streamed):
        return values
    result = np.empty(values.shape)
    for areas, columns in each_piece(values, lambda columns, _: columns):
        result[:, areas] = columns
    return result


def kept_if_small(values: Streamed) -> Values:
    """Compute the values once and for all, unless they would take much memory."""
    return whole(values) if np.prod(values.shape) <= _MOST_KEPT else values


def changed(values: Values, function: Callable[[Floats, Any], Floats], n_draws: int) -> Values:
    """Apply a function of (columns, areas) that treats each area alone, and gives ``n_draws``."""
    if not isinstance(values, Streamed):
        return function(values, slice(None))
    pieces = values.pieces
    return Streamed(
        n_draws, pieces, lambda number: function(values.compute(number), pieces[number])
    )


def multiplied(values: Values, matrix: Any) -> Floats:
    """Multiply by an (area, column) matrix, which may be sparse."""
    products = each_piece(values, lambda columns, areas: columns @ matrix[areas])
    return np.asarray(sum(product for _, product in products))
