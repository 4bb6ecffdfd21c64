"""Standard errors where rows are dropped or codes restart, against R's survey 4.1."""

import numpy as np
import pandas as pd
import pytest

import pymc_sae as sae


def prepared(sample, **design):
    means = pd.DataFrame({"area": sample["area"].unique(), "N": 500})
    return sae.prepare("y ~ 1", sample, area="area", means=means, size="N", weights="w", **design)


def with_gaps():
    """Four strata of three clusters. The first cluster of each, and a few other rows, lack y."""
    row = np.arange(96)
    sample = pd.DataFrame({"stratum": row // 24, "area": row // 48, "psu": row // 8})
    y = 50 + 10 * sample["stratum"] + sample["psu"] * 7 % 11 + row * 37 % 13
    return sample.assign(y=y.mask((sample["psu"] % 3 == 0) | (row % 17 == 0)), w=10 + row % 3)


@pytest.mark.parametrize(
    ("design", "overall", "first_area"),
    [
        ({"cluster": "psu", "strata": "stratum"}, 2.554500027076, 1.602070976003),
        ({"cluster": "restarting", "strata": "stratum"}, 2.554500027076, 1.602070976003),
        ({"cluster": "psu"}, 3.644223287582, 2.229040842465),
        ({"strata": "stratum"}, 0.9589369126384, 0.8646556467605),
        ({}, 1.370669272495, 1.040767460764),
    ],
)
def test_what_was_drawn_counts_although_its_rows_are_dropped(design, overall, first_area):
    """The figures are from svymean and svyby, with na.rm = TRUE."""
    sample = with_gaps().assign(restarting=lambda table: table["psu"] % 3)
    with pytest.warns(sae.DataWarning, match="Dropped"):
        data = prepared(sample, missing="drop", **design)
    assert sae.direct(data, by=sae.OVERALL)["sd"].item() == pytest.approx(overall, rel=1e-10)
    assert sae.direct(data)["sd"][0] == pytest.approx(first_area, rel=1e-10)


def crossing():
    """Six strata with clusters 1 and 2, each of which reaches into three areas."""
    row = np.arange(288)
    sample = pd.DataFrame({"stratum": row // 48, "psu": row // 24 % 2 + 1, "w": 10})
    sample["area"] = 3 * sample["stratum"] + row // 8 % 3
    return sample.assign(y=50 + 3 * (row // 24 * 7 % 12) + row * 37 % 13)


def test_clusters_that_cross_areas_get_both_readings():
    both = r"two ways.*cluster=\['area', 'stratum', 'psu'\].*cluster=\['stratum', 'psu'\]"
    with pytest.warns(sae.DataWarning, match=both):
        prepared(crossing(), cluster="psu", strata="stratum")
    prepared(crossing(), cluster=["area", "stratum", "psu"], strata="stratum")
    with pytest.warns(sae.DataWarning, match="more than one area"):
        data = prepared(crossing(), cluster=["stratum", "psu"], strata="stratum")
    with_nest = 3.74193609574
    assert sae.direct(data, by=sae.OVERALL)["sd"].item() == pytest.approx(with_nest, rel=1e-10)


def test_codes_that_do_restart_in_each_area_are_seldom_doubted(recwarn):
    rng, sample = np.random.default_rng(0), crossing()
    village = sample.groupby(["area", "psu"]).ngroup()
    for _ in range(100):
        y = rng.normal(size=36)[village] + rng.normal(size=len(sample))
        prepared(sample.assign(y=y), cluster="psu", strata="stratum")
    assert len(recwarn) <= 12  # at a rate of 5%, more has a chance of 0.0015
