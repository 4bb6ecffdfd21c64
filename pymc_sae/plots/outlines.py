"""Matching outlines with areas, and placing them so that they can be drawn."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.text import listing, notify, quoted, suggestion, without_notices
from pymc_sae.errors import DataError
from pymc_sae.plots.shape_files import Layers
from pymc_sae.tables.compound import joined_labels
from pymc_sae.tables.labels import JOINT, LabelMatcher
from pymc_sae.tables.source import FrameSource


class Matched(NamedTuple):
    """Outlines that are ready to draw."""

    shapes: Any
    positions: Ints  # each one's place among the areas, or -1


def _placed(shapes: Any) -> Any:
    """Drop a claim to degrees that the coordinates deny, and join what longitude 180 splits."""
    import shapely

    west, south, east, north = shapes.total_bounds
    are_degrees = max(-south, north) <= 90.001 and max(-west, east) <= 360
    if shapes.crs is not None and not shapes.crs.is_geographic:
        return shapes
    if not are_degrees:
        return shapes.set_crs(None, allow_override=True)
    longitudes = shapely.get_coordinates(shapes.geometry.to_numpy())[:, 0]
    if not np.ptp(longitudes % 360) < 180 < east - west:
        return shapes

    def eastward(points: Any) -> Any:
        return np.column_stack([points[:, 0] % 360, points[:, 1]])

    return shapes.set_geometry(shapes.geometry.transform(eastward))


def _far_apart(shapes: Any, positions: Ints) -> list[int]:
    """Find the areas whose outlines lie further from each other than a typical one is wide."""
    import shapely

    outlines, (west, south, east, north) = shapes.geometry.to_numpy(), shapes.bounds.to_numpy().T
    reach, found = float(np.median(np.hypot(east - west, north - south))), []
    for area in np.flatnonzero(np.bincount(positions[positions >= 0]) > 1):
        parts = outlines[positions == area]
        pairs = shapely.STRtree(parts).query(parts, "dwithin", reach)
        neighbours = sparse.coo_array((np.ones(pairs.shape[1]), pairs), (len(parts), len(parts)))
        if sparse.csgraph.connected_components(neighbours)[0] > 1:
            found.append(int(area))
    return found


@dataclass(frozen=True)
class Outlines:
    """Layers of outlines, with what the user said about them."""

    layers: Layers
    on: str | None = None
    layer: str | None = None
    prefix: str = ""  # of those two arguments' names, where the user gave them

    def _labels(self, shapes: Any, key: str) -> Any:
        plain = pd.DataFrame(shapes).reset_index(drop=shapes.index.name != key or key in shapes)
        source = FrameSource(plain, "the shapes")
        if source.names == [shapes.geometry.name] and not isinstance(shapes.index, pd.RangeIndex):
            return shapes.index  # as a GeoSeries has its labels
        try:
            if source.has(key) or JOINT not in key:
                return source.read([source.find(key)]).iloc[:, 0]
            columns = list(map(source.find, key.split(JOINT)))  # of a compound area
        except DataError as error:
            raise DataError(
                f"{error} Name the one with the labels with {self.prefix}on=."
            ) from None
        codes, found = joined_labels(plain, columns, source.title)
        return [found[code] for code in codes]

    def _match(self, shapes: Any, areas: pd.Index) -> Matched:
        labels, matcher = self._labels(shapes, self.on or str(areas.name)), LabelMatcher(areas)
        positions = matcher.positions(labels, "the shapes")
        if (positions < 0).all():
            raise DataError(
                f"No label in the shapes ({listing(labels, 3)}) matches an area "
                f"({listing(areas, 3)}). Name the right column with {self.prefix}on=."
            )
        matcher.report("the shapes")
        is_drawn = ~(shapes.geometry.is_empty | shapes.geometry.array.isna()).to_numpy()
        if not (positions[is_drawn] >= 0).any():
            raise DataError("The shapes have the areas' labels, but no outline for any of them.")
        return Matched(shapes[is_drawn], positions[is_drawn])

    def _misfit(self, shapes: Any, areas: pd.Index) -> tuple[int, int]:
        """Count the areas that a layer lacks, and its outlines that are no area's."""
        try:
            with without_notices():
                positions = self._match(shapes, areas).positions
        except DataError:
            return len(areas), len(shapes)
        return len(np.setdiff1d(np.arange(len(areas)), positions)), int((positions < 0).sum())

    def _chosen_layer(self, areas: pd.Index) -> Any:
        names = list(self.layers)
        if self.layer is not None:
            if self.layer not in names:
                raise DataError(
                    f"The shapes have no layer {quoted(self.layer)}."
                    f"{suggestion(str(self.layer), names)} Their layers are {listing(names, 10)}."
                )
            return self.layers[self.layer]
        if len(names) == 1:
            return self.layers[names[0]]
        # Codes often restart at each level, so only a layer that fits exactly is safe to take.
        fitting = [name for name in names if self._misfit(self.layers[name], areas) == (0, 0)]
        if len(fitting) != 1:
            raise DataError(
                f"The shapes have the layers {listing(names, 10)}, and "
                f"{'several have' if fitting else 'none has'} exactly these areas. Choose one with "
                f"{self.prefix}layer=."
            )
        return self.layers[fitting[0]]

    def matched(self, areas: pd.Index) -> Matched:
        """Find each outline's area, and give notice of anything that the map would hide."""
        shapes, positions = self._match(self._chosen_layer(areas), areas)
        shapes = _placed(shapes)
        if (unmapped := np.setdiff1d(np.arange(len(areas)), positions)).size:
            notify(f"The shapes lack {listing(areas[unmapped])}, so the map leaves them out.")
        if repeated := _far_apart(shapes, positions):
            notify(
                f"The shapes have more than one outline for {listing(areas[repeated])}, far apart, "
                "and all get the same estimate. If they are different places with one name, label "
                "them apart."
            )
        return Matched(shapes, positions)
