"""Which outlines touch, although real ones overlap a little and leave small gaps."""

from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Bools, Floats, Ints
from pymc_sae.constants.space import GAP_WIDTH_SHARE, SLIVER_AREA_SHARE
from pymc_sae.errors import DataError

_PLACES_ALONG_A_GAP = (0.1, 0.3, 0.5, 0.7, 0.9)
_LINE_TYPES = (1, 5)  # shapely's numbers for a line, and for several


def _pieces(outlines: Any, area: Ints) -> tuple[Any, Ints]:
    """Split the outlines into valid polygons, without slivers. Give each one's area too."""
    import shapely

    pieces, outline = shapely.get_parts(shapely.make_valid(outlines), return_index=True)
    area = area[outline]
    sizes = shapely.area(pieces)
    is_kept = sizes > SLIVER_AREA_SHARE * np.bincount(area, sizes)[area].clip(0)
    # An area that is all small pieces, as an atoll is, keeps its largest.
    largest = np.zeros(area.max() + 1)
    np.maximum.at(largest, area, sizes)
    is_kept |= (sizes == largest[area]) & (sizes > 0)
    if not is_kept.any():
        raise DataError(
            "The shapes are points or lines, which have no borders. For coordinates, use "
            "sae.terms.Surface."
        )
    return pieces[is_kept], area[is_kept]


def _have_open_gaps(tree: Any, first: Ints, second: Ints, widest_gaps: Floats) -> Bools:
    """Tell which pairs of nearby pieces have no third one between them, along most of the gap."""
    import shapely

    pieces = tree.geometries
    near_second = shapely.buffer(pieces[second], widest_gaps[first])
    facing = shapely.intersection(shapely.boundary(pieces[first]), near_second)
    is_open = np.zeros(len(first), bool)
    pair = np.flatnonzero(
        np.isin(shapely.get_type_id(facing), _LINE_TYPES) & ~shapely.is_empty(facing)
    )
    along = shapely.line_interpolate_point(facing[pair, None], _PLACES_ALONG_A_GAP, normalized=True)
    middles = shapely.centroid(shapely.shortest_line(along, pieces[second[pair], None]))
    is_filled = np.zeros(middles.size, bool)
    is_filled[tree.query(middles.ravel(), "within")[0]] = True
    is_open[pair] = is_filled.reshape(middles.shape).mean(axis=1) < 0.5
    return is_open


def touching_pairs(outlines: Any, area: Ints) -> tuple[Ints, Bools]:
    """Return the pairs of areas that are neighbours, and which of them touch or overlap.

    The others have a small gap between them, in which no third outline lies. A pair may repeat.
    """
    import shapely

    pieces, area = _pieces(outlines, area)
    widest_gaps = GAP_WIDTH_SHARE * np.sqrt(np.bincount(area, shapely.area(pieces)))[area]
    tree = shapely.STRtree(pieces)
    first, second = tree.query(pieces, "dwithin", widest_gaps)
    # Each pair is found from its smaller area, whose width then sets the limit.
    is_kept = (area[first] != area[second]) & (widest_gaps[first] <= widest_gaps[second])
    first, second = first[is_kept], second[is_kept]

    shapely.prepare(pieces)
    touches = shapely.intersects(pieces[first], pieces[second])
    apart = np.flatnonzero(~touches)
    is_neighbour = touches.copy()
    is_neighbour[apart] = _have_open_gaps(tree, first[apart], second[apart], widest_gaps)
    pairs = np.column_stack([area[first], area[second]])
    return pairs[is_neighbour], touches[is_neighbour]
