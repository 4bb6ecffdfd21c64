"""The constants of spatial effects."""

# Neighbours

# A judgment. Outlines that were simplified one by one, or drawn along both banks of a river, leave
# gaps. One counts as a border if it is under this share of the smaller area's width.
GAP_WIDTH_SHARE = 0.05
# A judgment: a piece with under this share of its area's surface is a slip of the pen or an islet,
# and makes no neighbours.
SLIVER_AREA_SHARE = 0.002
# A judgment: if fewer of the areas are found, the labels are of another level or another year.
LEAST_MATCHED_SHARE = 0.5

# Surfaces

# Each process's name, its knots, and its range over the median distance between sampled places.
SURFACE_SCALES = (("long", 30, 1.0), ("short", 150, 0.15))
# A judgment: the spacing to which knots are rounded, over the range. It moves a knot's correlation
# with its old place to no less than 0.9.
KNOT_GRID_SHARE = 0.1
FEWEST_SURFACE_PLACES = 5
# More points than this would barely move the knots.
MOST_POINTS_FOR_KNOTS = 3000
# Coordinates whose SD within an area is under this share of the map's width differ by rounding.
SAME_PLACE_SHARE = 1e-5

# Changes that a region shares

# Judgments. The data can measure only broad patterns of change, and slow ones. Each area's own walk
# takes up the rest.
SHARED_TREND_PATTERNS = 24
SHARED_TREND_WAVES = 2
