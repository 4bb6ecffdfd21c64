"""A small survey and its census, in codes, for tests that save them in some format."""

import numpy as np
import pandas as pd

import pymc_sae as sae
from tests.support import quick


def coded_tables():
    row = np.arange(240)
    census = pd.DataFrame(
        {
            "area": row // 30 + 1,
            "id": row + 1,
            "x": (row * 37 % 101) / 8,
            "tenure": row % 3 + 1,
            "children": row * 7 % 11 // 3,
            "village": row // 3 + 1,
        }
    )
    noise = (row * 53 % 29) / 16
    census["y"] = census["x"] + census["area"] % 3 + census["tenure"] ** 2 + noise
    return census[row % 30 < 7].reset_index(drop=True), census


def prepared(sample, census, formula="y ~ x", **options):
    return sae.prepare(formula, sample, area="area", census=census, **options)


def means_of(data, **options):
    return quick(data, draws=400).estimates("mean", **options)


def assert_same_data(data, clean):
    np.testing.assert_array_equal(data._survey.units.area, clean._survey.units.area)
    np.testing.assert_array_equal(data._survey.areas.size, clean._survey.areas.size)
    np.testing.assert_array_equal(data._survey.units.x, clean._survey.units.x)
    np.testing.assert_allclose(data._survey.areas.means, clean._survey.areas.means, rtol=1e-14)
