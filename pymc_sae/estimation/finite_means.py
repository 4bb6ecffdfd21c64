"""Finite-population means from area means alone, for an untransformed response."""

import numpy as np

from pymc_sae._runtime.arrays import Floats, stream, sum_by
from pymc_sae.sampling.run import Run


def can_predict_from_means(run: Run) -> bool:
    """Tell whether the fit has all that `finite_means` needs, and no census to use instead."""
    data = run.data
    sized = not np.isnan(data.areas.size).any()
    return sized and not data.has_census and data.response.kind == "identity"


def finite_means(run: Run) -> Floats:
    """Give (draw, area) means: the observed units as they are, and the rest predicted."""
    areas, units, draws = run.data.areas, run.data.units, run.draws
    rows = np.lexsort((units.y, units.area))  # so that the rounding ignores the table's order
    count, unobserved = len(areas.n), areas.size - areas.n
    observed = sum_by(units.area[rows], units.y[rows], count)
    rest_x = areas.size[:, None] * areas.means - sum_by(units.area[rows], units.x[rows], count)
    rest = draws.flat("beta") @ rest_x.T + unobserved * draws.flat("v")

    rng = np.random.default_rng(stream(run.settings.seed, "finite means"))
    narrow, wide, weight = run.errors().T
    for area in areas.by_label:
        trials = max(round(unobserved[area]), 1)
        share = rng.binomial(trials, weight) / trials
        variance = unobserved[area] * (share * narrow + (1 - share) * wide)
        rest[:, area] += np.sqrt(variance) * rng.standard_normal(len(rest))
    return (observed + np.where(unobserved > 0, rest, 0)) / areas.size
