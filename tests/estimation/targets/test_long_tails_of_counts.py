"""A count's estimate is a median where a few draws would decide their average."""

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pymc_sae as sae
from pymc_sae.indicators import share
from tests.features import fitted

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sae.SAEWarning")
DRAW_DIMS = ["chain", "draw"]


def fit_of(n_sampled_areas, area_sd, village_sd):
    """The last area is unsampled, and so is one of each area's five villages."""
    rng = np.random.default_rng(0)
    n_areas = n_sampled_areas + 1
    village = np.repeat(np.arange(5 * n_areas), 10)
    area = village // 5
    log_mean = rng.normal(1, area_sd, n_areas)[area]
    log_mean += rng.normal(0, village_sd, 5 * n_areas)[village]
    census = pd.DataFrame({"area": area, "village": village})
    everyone = census.assign(y=rng.poisson(np.exp(log_mean)))
    sample = everyone[(area < n_sampled_areas) & (village % 5 > 0)]
    cluster = "village" if village_sd else None
    data = sae.prepare("y ~ 1", sample, area="area", census=census, cluster=cluster)
    return fitted(data, "negative_binomial", "nuts", chains=2, draws=300, tune=300)


@pytest.mark.parametrize(
    ("n_sampled_areas", "area_sd", "village_sd", "n_medians"),
    [
        pytest.param(3, 0.5, 0, 1, id="few areas"),
        pytest.param(20, 0.5, 0, 0, id="enough areas"),
        pytest.param(20, 2.5, 0, 1, id="very different areas"),
        pytest.param(20, 0.5, 0.5, 0, id="ordinary clusters"),
        pytest.param(20, 0.5, 2.5, 21, id="very different clusters"),
    ],
)
def test_only_the_wild_areas_get_a_median(n_sampled_areas, area_sd, village_sd, n_medians):
    fit = fit_of(n_sampled_areas, area_sd, village_sd)
    draws = fit.draws("mean")
    is_median = np.arange(n_sampled_areas + 1) > n_sampled_areas - n_medians
    table = fit.estimates("mean")
    expected = np.where(is_median, draws.median(DRAW_DIMS), draws.mean(DRAW_DIMS))
    assert_allclose(table["estimate"], expected)
    assert ("median" in table.attrs["note"]) == (n_medians > 0)

    zeros = share(0)  # which is bounded
    assert_allclose(fit.estimates(zeros)["estimate"], fit.draws(zeros).mean(DRAW_DIMS))
