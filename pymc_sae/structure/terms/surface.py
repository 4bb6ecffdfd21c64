"""A smooth function of two coordinates."""

from dataclasses import dataclass

import numpy as np
from scipy import cluster
from scipy.spatial.distance import cdist, pdist

from pymc_sae._runtime.arguments import truth_value
from pymc_sae._runtime.arrays import Floats, members
from pymc_sae._runtime.present.text import counted, figure, quoted
from pymc_sae.constants.priors import SHARED_TRENDS_PRIOR_SCALE, SURFACE_PRIOR_SCALE
from pymc_sae.constants.space import (
    FEWEST_SURFACE_PLACES,
    KNOT_GRID_SHARE,
    MOST_POINTS_FOR_KNOTS,
    SAME_PLACE_SHARE,
    SURFACE_SCALES,
)
from pymc_sae.errors import DataError
from pymc_sae.structure.blocks import (
    Block,
    Constants,
    Dense,
    ReportWords,
    Rows,
    Term,
    column_name,
    column_products,
    unit_variance,
)
from pymc_sae.structure.priors import Independent
from pymc_sae.structure.term_context import TermContext

_EARTH_RADIUS_KM = 6371.0
_LEAST_EIGENVALUE = 1e-8  # of the knots' correlations, in case two all but coincide


def _on_the_globe(degrees: Floats) -> Floats:
    """Turn longitudes and latitudes into points in space, between which no date line runs."""
    longitude, latitude = np.radians(degrees).T
    from_axis = np.cos(latitude)
    axes = [from_axis * np.cos(longitude), from_axis * np.sin(longitude), np.sin(latitude)]
    return _EARTH_RADIUS_KM * np.column_stack(axes)


def _thinned(distinct: Floats) -> Floats:
    return distinct[:: 1 + len(distinct) // MOST_POINTS_FOR_KNOTS]


def _centres(distinct: Floats, count: int) -> Floats:
    """Stand for some points by about so many, by k-means."""
    if len(distinct) <= count:
        return distinct
    centres, _ = cluster.vq.kmeans(_thinned(distinct), count, iter=1, rng=np.random.default_rng(0))
    return centres


def _knots(points_by_area: list[Floats], count: int) -> Floats:
    """Share the knots among the areas, so that each has one if there are enough.

    A surface can peak only at a knot. It also takes over the areas' variance, so a small area that
    stands out and had no knot would be shrunk harder than with no surface at all.
    """
    if len(points_by_area) >= count:
        area_centres = np.array([points.mean(axis=0) for points in points_by_area])
        return _centres(np.unique(area_centres, axis=0), count)
    # The root is a compromise between equal shares, and shares that follow the sample.
    weights = np.sqrt(list(map(len, points_by_area)))
    shares = np.round(count * weights / weights.sum()).astype(int).clip(1)
    return np.unique(np.vstack(list(map(_centres, points_by_area, shares))), axis=0)


def _on_a_grid(knots: Floats, length: float) -> Floats:
    """Round knots, which a fit keeps even without microdata, so that none is a unit's address."""
    step = KNOT_GRID_SHARE * length
    corner = knots.mean(axis=0)
    return corner + step * np.unique(np.round((knots - corner) / step), axis=0)


def _correlations(points: Floats, knots: Floats, length: float) -> Floats:
    return np.exp(-cdist(points, knots) / length)


def _basis(constants: Constants, points: Floats) -> Floats:
    """Return columns whose independent coefficients give the process, as its knots predict it."""
    correlations = _correlations(points, constants["knots"], float(constants["range"]))
    return np.einsum("ik,kj->ij", correlations, constants["whitening"]) - constants["centre"]


def _process(sampled: Floats, knots: Floats, length: float) -> Constants:
    """Learn one range's constants. Its columns have a total variance of 1 on the sample."""
    variances, directions = np.linalg.eigh(_correlations(knots, knots, length))
    whitening = directions / np.sqrt(variances.clip(_LEAST_EIGENVALUE))
    centre, divisor = unit_variance(_correlations(sampled, knots, length) @ whitening)
    return {
        "knots": knots,
        "range": np.array(length),
        "whitening": whitening / divisor,
        "centre": centre / divisor,
    }


@dataclass(frozen=True, repr=False, init=False)
class Surface(Term):
    """A Gaussian process over the map, so that places near each other are alike.

    It is the sum of a long-range and a short-range process, each with a learned variance. The
    population table's coordinates decide what it is a surface of. If each area has one point, such
    as its centre, the sample needs no coordinates. Otherwise both tables have those of their units
    or clusters. With periods, the long-range process may change.

    Parameters
    ----------
    east, north : str
        The columns of coordinates, both in metres or any other one unit of length.
    lonlat : bool
        Whether they are longitude and latitude, in degrees.
    """

    east: str
    north: str
    lonlat: bool

    serves_areas = True
    _report_words = ReportWords(
        summary="A smooth surface over the map, with a long and a short range",
        variance_of="a smooth surface over the map",
    )

    def __init__(self, east: str, north: str, lonlat: bool = False) -> None:
        object.__setattr__(self, "east", column_name(self, east))
        object.__setattr__(self, "north", column_name(self, north))
        object.__setattr__(self, "lonlat", truth_value("lonlat", lonlat))
        if east == north:
            raise DataError(f"Surface takes two columns, not {quoted(east)} twice.")

    def __repr__(self) -> str:
        return f"Surface({self.east!r}, {self.north!r}{', lonlat=True' if self.lonlat else ''})"

    def _points(self, coordinates: Floats) -> Floats:
        if not self.lonlat:
            return coordinates
        for name, values, limit in zip(
            (self.east, self.north), coordinates.T, (360, 90), strict=True
        ):
            if (np.abs(values) > limit).any():
                raise DataError(
                    f"Column {quoted(name)} has {figure(values[np.abs(values).argmax()])}, which "
                    "is out of range in degrees. Give the longitude first, or leave out lonlat."
                )
        return _on_the_globe(coordinates)

    def _coordinates(self, setting: TermContext) -> Constants:
        """Say where `replay` finds them: in a table by area, or in two columns of the rows."""
        means, sds = setting.population_moments([self.east, self.north])
        if (sds <= SAME_PLACE_SHARE * np.ptp(means, axis=0).max()).all():
            return {"of_areas": means}
        return {"positions": np.array(list(map(setting.plain_number, (self.east, self.north))))}

    def _points_of(self, constants: Constants, rows: Rows) -> Floats:
        if "of_areas" in constants:
            return self._points(constants["of_areas"])[rows.area]
        return self._points(np.column_stack([rows.column(k) for k in constants["positions"]]))

    def learn(self, setting: TermContext) -> list[Block]:
        """Build a block for each range."""
        coordinates = setting.once(self, lambda: self._coordinates(setting))
        sampled = self._points_of(coordinates, setting.rows)
        distinct = np.unique(sampled, axis=0)
        if len(distinct) < FEWEST_SURFACE_PLACES:
            raise DataError(
                f"The sample lies at {counted(len(distinct), 'place')}, and a surface needs "
                f"{FEWEST_SURFACE_PLACES}."
            )
        typical_distance = float(np.median(pdist(_thinned(distinct))))
        _, place = setting.survey.sorted_places
        rows_by_area = members(place[setting.rows.area], place.max() + 1)
        points_by_area = [np.unique(sampled[rows], axis=0) for rows in rows_by_area if len(rows)]
        blocks: list[Block] = []
        for name, n_knots, range_share in SURFACE_SCALES:
            length = range_share * typical_distance
            knots = _knots(points_by_area, n_knots)
            if "of_areas" not in coordinates:
                knots = _on_a_grid(knots, length)
            process = _process(sampled, knots, length)
            block = Dense(
                name=f"surface_{name}",
                term=self,
                labels=tuple(map(str, range(len(process["knots"])))),
                prior=Independent(SURFACE_PRIOR_SCALE * setting.scale),
                constants={**coordinates, **process},
            )
            blocks.append(block)
        if setting.survey.periods is not None:
            blocks.append(self._shared_trends(setting, blocks[0]))
        return blocks

    def _shared_trends(self, setting: TermContext, longest: Block) -> Dense:
        """Let the long-range process change, or a region's change would seem too sure."""
        waves = setting.slowest_waves()
        return Dense(
            name="surface_trends",
            term=self,
            labels=tuple(map(str, range(longest.size * waves.shape[1]))),
            prior=Independent(SHARED_TRENDS_PRIOR_SCALE * setting.change_unit),
            constants={**longest.constants, "waves": waves},
        )

    def replay(self, block: Block, rows: Rows) -> Floats:
        """Give the basis at each row's point, times any waves of its period."""
        basis = self._basis_on_rows(block.constants, rows)
        if "waves" not in block.constants:
            return basis
        return column_products(basis, block.constants["waves"][rows.area])

    def _basis_on_rows(self, constants: Constants, rows: Rows) -> Floats:
        """Give the basis. That of an area's one point is worked out once."""
        if "of_areas" not in constants:
            return _basis(constants, self._points_of(constants, rows))
        areas, of_row = np.unique(rows.area, return_inverse=True)
        return _basis(constants, self._points(constants["of_areas"][areas]))[of_row]

    def found(self, block: Block) -> dict[str, str]:
        """Say whose coordinates were used."""
        whose = "the areas'" if "of_areas" in block.constants else "the units' own"
        return {"Surface": f"on {whose} {quoted(self.east)} and {quoted(self.north)}"}

    def subject(self, block: Block) -> str:
        """Tell the ranges apart."""
        if "waves" in block.constants:
            return "the changes in a smooth surface over the map"
        which_range = next(name for name, *_ in SURFACE_SCALES if f"surface_{name}" in block.name)
        return f"a smooth surface over the map, with a {which_range} range"
