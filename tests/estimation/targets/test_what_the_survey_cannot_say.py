"""What has no value, no degrees of freedom or no coverage is never published as sound."""

import functools

import numpy as np
import pandas as pd
import pytest

import pymc_sae as sae
from tests.shapes import automatic, population
from tests.support import VERDICT_ASIDE, quick

SHORT = pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")


@functools.cache
def partly_negative():
    """The bottom fifth sums below 0 in the first 4 areas, and far above it in the others."""
    people = population("normal", m=8, n=100)
    tables = (own.assign(y=own["y"] + np.where(own["area"] < 4, 0.8, 9)) for own in people)
    return type(people)(*tables).prepared()


@VERDICT_ASIDE
@pytest.mark.parametrize("source", ["direct", "model"])
def test_a_quintile_share_needs_a_positive_bottom_fifth(source):
    data = partly_negative()
    estimate = quick(data, draws=200).estimates if source == "model" else None
    with pytest.warns(sae.DataWarning, match="0, 1, 2, 3.*bottom fifth"):
        table = (estimate or functools.partial(sae.direct, data))("quintile_share", ranks=True)
    assert table[["estimate", "sd", "lower", "upper", "rank"]][:4].isna().all(axis=None)
    assert table["estimate"][4:].between(1, 2).all()
    assert set(sae.publication_flags(table)[:4]) == {"suppress"}


def test_a_gini_needs_a_positive_mean():
    data = population("normal", m=8).with_sampled(lambda y: y - 9).prepared()
    with pytest.warns(sae.DataWarning, match="mean above 0"):
        assert sae.direct(data, "gini")["estimate"].isna().all()


@SHORT
@pytest.mark.usefixtures("blank_pictures")
@pytest.mark.parametrize(
    ("share", "undefined"),
    [(0.25, {"quintile_share"}), (0.7, {"quintile_share", "poverty_rate", "poverty_gap"})],
)
def test_one_undefined_indicator_leaves_the_others(share, undefined, tmp_path):
    people = population("lognormal", m=8, n=40)
    tables = (own.assign(y=own["y"] * (own["id"] * 37 % 100 >= 100 * share)) for own in people)
    fit = automatic(type(people)(*tables).prepared())
    with pytest.warns(sae.DataWarning, match="no estimate of"):
        table = fit.estimates("standard")
    lacking = table["estimate"].isna().groupby("target").all()
    assert len(lacking) == 10
    assert {name.partition("(")[0] for name in lacking.index[lacking]} == undefined
    assert table.loc[lacking.index[~lacking], "estimate"].notna().all()
    assert "not run" not in set(sae.verdict(table).table["result"])
    sae.write_report(fit, tmp_path / "r.html", table)
    assert "There is no estimate of" in (tmp_path / "r.html").read_text("utf-8")
    sae.export(fit, tmp_path / "e.xlsx", table)


@VERDICT_ASIDE
def test_no_degrees_of_freedom_is_never_published():
    row = np.arange(64)
    sample = pd.DataFrame({"area": row // 16, "psu": row // 8, "stratum": row // 8 % 2, "w": 10})
    sample["y"] = 50 + sample["area"] + 10 * (row % 8) + 0.01 * sample["stratum"]
    means = pd.DataFrame({"area": range(4), "N": 500})
    design = {"weights": "w", "cluster": "psu", "strata": "stratum"}
    data = sae.prepare("y ~ 1", sample, area="area", means=means, size="N", **design)
    table = sae.direct(data)
    assert (table["sd"] > 0).all()
    assert set(sae.publication_flags(table)) == {"suppress"}
    assert sae.publication_flags(sae.direct(data, by=sae.OVERALL)).item() == "publish"
    with pytest.warns(sae.DataWarning, match="no usable standard error"):
        quick(data, sampler="gibbs", draws=4000).estimates("mean", benchmark=table)


def benchmark_check(change, **design):
    people = population("normal")
    census = people.census.assign(province=people.census["area"] % 3)
    sample = change(census.groupby("area").sample(40, random_state=0).assign(w=5.0))
    data = sae.prepare("y ~ x + z", sample, area="area", census=census, weights="w", **design)
    fit = quick(data, sampler="gibbs", draws=500)
    table = fit.estimates("mean", benchmark=sae.direct(data, by="province"), max_draws=100)
    return sae.verdict(table).table.set_index("check").loc["benchmark"]


@VERDICT_ASIDE
@SHORT
def test_a_direct_benchmark_must_cover_its_region():
    few_areas = benchmark_check(lambda sample: sample[sample["area"] < 6])
    assert few_areas["fails"]
    assert few_areas["figure"] == pytest.approx(0.8, abs=0.001)
    assert "cover little of the population of 0, 1, 2" in few_areas["seen"]
    light = benchmark_check(lambda sample: sample.assign(w=np.where(sample["province"], 5, 1)))
    assert "population of 0:" in light["seen"]


@VERDICT_ASIDE
@SHORT
def test_sound_designs_cover_their_regions():
    assert not benchmark_check(lambda sample: sample.assign(w=0.001))["fails"]
    assert not benchmark_check(lambda sample: sample[sample["area"] < 24])["fails"]
    by_area = benchmark_check(lambda sample: sample[sample["area"] < 9], cluster="area")
    assert not by_area["fails"]
