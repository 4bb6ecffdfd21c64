"""Matching outlines with areas, and placing them so that they can be drawn."""

from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy import sparse

from pymc_sae._runtime.arrays import Ints
from pymc_sae._runtime.present.notices import notify, without_notices
from pymc_sae._runtime.present.text import listing, quoted, suggestion
from pymc_sae.errors import DataError
from pymc_sae.tables.compound import joined_labels
from pymc_sae.tables.labels import JOINT, LabelMatcher, loose_name
from pymc_sae.tables.shapes.shape_files import Layers
from pymc_sae.tables.source import FrameSource


class Matched(NamedTuple):
    """Outlines that are ready to draw."""

    shapes: Any
    positions: Ints  # each one's place among the areas, or -1


def _with_drawable_coordinates(shapes: Any) -> Any:
    """Drop a claim to degrees that the coordinates deny, and join what longitude 180 splits."""
    import shapely

    west, south, east, north = shapes.total_bounds
    are_degrees = max(-south, north) <= 90.001 and max(-west, east) <= 360
    if shapes.crs is not None and not shapes.crs.is_geographic:
        return shapes
    if not are_degrees:
        return shapes.set_crs(None, allow_override=True)
    longitudes = shapely.get_coordinates(shapes.geometry.to_numpy())[:, 0]
    straddles_180 = np.ptp(longitudes % 360) < 180 < east - west
    if not straddles_180:
        return shapes

    def eastward(points: Any) -> Any:
        return np.column_stack([points[:, 0] % 360, points[:, 1]])

    return shapes.set_geometry(shapes.geometry.transform(eastward))


def scattered_areas(shapes: Any, positions: Ints) -> list[int]:
    """Find the areas whose outlines lie further from each other than a typical one is wide."""
    import shapely

    outlines = shapes.geometry.to_numpy()
    west, south, east, north = shapes.bounds.to_numpy().T
    typical_width = float(np.median(np.hypot(east - west, north - south)))
    n_outlines = np.bincount(positions[positions >= 0])
    scattered = []
    for area in np.flatnonzero(n_outlines > 1):
        parts = outlines[positions == area]
        pairs = shapely.STRtree(parts).query(parts, "dwithin", typical_width)
        neighbours = sparse.coo_array((np.ones(pairs.shape[1]), pairs), (len(parts), len(parts)))
        n_components, _ = sparse.csgraph.connected_components(neighbours)
        if n_components > 1:
            scattered.append(int(area))
    return scattered


@dataclass(frozen=True)
class Outlines:
    """Layers of outlines, with what the user said about them."""

    layers: Layers
    on: str | None = None
    layer: str | None = None
    prefix: str = ""  # of those two arguments' names, where the user gave them

    def _labels(self, shapes: Any, key: str) -> Any:
        """Return each outline's label, from the column or the index named ``key``."""
        is_key_in_index = shapes.index.name == key and key not in shapes
        table = pd.DataFrame(shapes).reset_index(drop=not is_key_in_index)
        source = FrameSource(table, "the shapes")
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
        codes, labels = joined_labels(table, columns, source.title)
        return [labels[code] for code in codes]

    def _match(self, shapes: Any, areas: pd.Index) -> Matched:
        """Match one layer's outlines with the areas, and drop the empty ones."""
        labels = self.labels_of(shapes, areas)
        matcher = LabelMatcher(areas)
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

    def _count_mismatches(self, shapes: Any, areas: pd.Index) -> tuple[int, int]:
        """Count the areas that a layer lacks, and its outlines that are no area's."""
        try:
            with without_notices():
                positions = self._match(shapes, areas).positions
        except DataError:
            return len(areas), len(shapes)
        unmapped = np.setdiff1d(np.arange(len(areas)), positions)
        return len(unmapped), int((positions < 0).sum())

    def _chosen_layer(self, areas: pd.Index) -> Any:
        """Return the layer that the user named, or else the only one that fits the areas."""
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
        fitting = [
            name for name in names if self._count_mismatches(self.layers[name], areas) == (0, 0)
        ]
        if len(fitting) != 1:
            raise DataError(
                f"The shapes have the layers {listing(names, 10)}, and "
                f"{'several have' if fitting else 'none has'} exactly these areas. Choose one with "
                f"{self.prefix}layer=."
            )
        return self.layers[fitting[0]]

    def _has_column(self, name: str) -> bool:
        """Tell whether any layer has a column, or an index, of this name."""
        columns = [each for shapes in self.layers.values() for each in (*shapes, shapes.index.name)]
        return loose_name(name) in {loose_name(str(column)) for column in columns}

    def place_levels(self, groups: pd.MultiIndex) -> list[str]:
        """Find which of the columns that name some groups are the outlines' labels."""
        names = list(map(str, groups.names))
        if self.on is None:
            shared = [name for name in names if all(map(self._has_column, name.split(JOINT)))]
            if shared:
                return shared

        def fewest_mismatches(name: str) -> tuple[int, int]:
            labels = groups.unique(name)
            counts = [self._count_mismatches(shapes, labels) for shapes in self.layers.values()]
            return min((n_strays, n_unmapped) for n_unmapped, n_strays in counts)

        return [min(names, key=fewest_mismatches)]

    def located(self, areas: pd.Index) -> Matched:
        """Find each outline's area."""
        shapes, positions = self._match(self._chosen_layer(areas), areas)
        return Matched(_with_drawable_coordinates(shapes), positions)

    def labels_of(self, shapes: Any, areas: pd.Index) -> Any:
        """Return each outline's label."""
        return self._labels(shapes, self.on or str(areas.name))

    def matched(self, areas: pd.Index) -> Matched:
        """Find each outline's area, and give notice of anything that a map would hide."""
        shapes, positions = self.located(areas)
        unmapped = np.setdiff1d(np.arange(len(areas)), positions)
        if unmapped.size:
            notify(f"The shapes lack {listing(areas[unmapped])}, so the map leaves them out.")
        repeated = scattered_areas(shapes, positions)
        if repeated:
            notify(
                f"The shapes have more than one outline for {listing(areas[repeated])}, far apart, "
                "and all get the same estimate. If they are different places with one name, label "
                "them apart."
            )
        return Matched(shapes, positions)
