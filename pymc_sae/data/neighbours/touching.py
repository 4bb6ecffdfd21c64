"""Which outlines touch, although real ones overlap a little and leave small gaps."""

from typing import Any

import numpy as np

from pymc_sae._runtime.arrays import Bools, Ints
from pymc_sae.constants.space import GAP_WIDTH_SHARE, SLIVER_AREA_SHARE
from pymc_sae.errors import DataError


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
    gap_middles = shapely.centroid(
        shapely.shortest_line(pieces[first[apart]], pieces[second[apart]])
    )
    gap_widths = shapely.distance(pieces[first[apart]], pieces[second[apart]])
    gap, near = tree.query(gap_middles, "dwithin", gap_widths / 4)
    is_third = (near != first[apart[gap]]) & (near != second[apart[gap]])
    is_neighbour = np.ones(len(first), bool)
    is_neighbour[apart[gap[is_third]]] = False
    pairs = np.column_stack([area[first], area[second]])
    return pairs[is_neighbour], touches[is_neighbour]
