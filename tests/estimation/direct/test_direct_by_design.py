import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sae as sae
from pymc_sae.indicators import gini, poverty_gap, poverty_rate, quantile
from tests.designs import restarted, village_data, village_tables
from tests.support import country_data, from_tables, reference

RATE = poverty_rate(9000)
BOOTSTRAP_ERROR = 4 / np.sqrt(2 * 500)  # four times that of an SD from 500 resamples


@functools.cache
def designed(name):
    if name != "lone":
        return village_data(
            **{"cluster": {"strata": None}, "strata": {"cluster": None}}.get(name, {})
        )
    sample = village_tables()[0]
    sample.loc[sample["village"] == sample["village"][0], "stratum"] = "capital"
    with pytest.warns(sae.DataWarning, match="one sampled cluster"):
        return village_data(sample)


@pytest.mark.parametrize("design", ["both", "cluster", "strata", "lone"])
@pytest.mark.parametrize("target", ["mean", "rate"])
def test_errors_effects_and_intervals_match_r_survey(design, target):
    for by, r in reference("village_direct", design=design, target=target).groupby("by"):
        level = sae.OVERALL if by == "overall" else by
        table = sae.direct(designed(design), RATE if target == "rate" else target, by=level)
        r = r.set_index("group")
        table = table.rename(index=str).loc[r.index]
        assert_allclose(table["estimate"], r["estimate"], rtol=1e-12)
        # R gives a single cluster a standard error of 0.
        assert_allclose(table["sd"], r["se"].where(r["psus"] > 1), rtol=1e-10, atol=1e-14)
        varies = (r["psus"] > 1) & (r["se"] > 1e-9)
        assert_allclose(table["deff"], r["deff"].where(varies), rtol=1e-10)
        upper = r["estimate"] + r["se"] * stats.t.ppf(0.95, r["df"].clip(lower=1))
        upper = upper.clip(upper=1) if target == "rate" else upper
        assert_allclose(table["upper"][varies], upper[varies], rtol=1e-9)


def test_only_a_design_adds_a_column():
    plain = sae.direct(village_data(cluster=None, strata=None))
    assert list(plain) == ["n", "N", "estimate", "sd", "cv", "median", "lower", "upper"]
    assert list(sae.direct(designed("strata"))) == [*plain, "deff"]
    assert list(sae.direct(designed("both"))) == [*plain, "deff", "clusters"]


@pytest.mark.parametrize("by", ["district", "province", "members"])
def test_clusters_are_counted_in_each_group(by):
    counts = sae.direct(designed("both"), ["mean", gini()], by=by)["clusters"]
    villages = village_tables()[0].groupby(by)["village"].nunique()
    for target in ("mean", "gini"):
        expected = villages.reindex(counts[target].index, fill_value=0)
        assert counts[target].tolist() == expected.tolist()


def test_a_total_is_the_mean_times_the_size():
    mean, total = (sae.direct(designed("both"), t, by="province") for t in ("mean", "total"))
    for name in ("estimate", "sd", "lower"):
        assert_allclose(total[name], mean[name] * mean["N"])
    assert_allclose(total["deff"], mean["deff"])


@pytest.mark.parametrize("design", ["both", "cluster", "strata", "lone"])
def test_resampled_errors_agree_with_linearised_ones(design):
    resampled, linearised = (
        sae.direct(designed(design), target, by="province")
        for target in (lambda y, w: (y < 9000) @ w / w.sum(), RATE)
    )
    assert_allclose(resampled["sd"], linearised["sd"], rtol=BOOTSTRAP_ERROR)
    # A ratio of two variances, each with twice the relative error of an SD.
    assert_allclose(resampled["deff"], linearised["deff"], rtol=2 * np.sqrt(2) * BOOTSTRAP_ERROR)


def test_a_ginis_error_agrees_with_the_jackknife():
    sample, variance = village_tables()[0], 0
    for _, own in sample.groupby("stratum"):
        villages, ginis = own["village"].unique(), []
        for village in villages:
            weight = sample["weight"] * (sample["village"] != village)
            weight[own.index] *= len(villages) / (len(villages) - 1)
            ginis.append(gini()(sample["income"], weight))
        variance += (len(villages) - 1) * np.var(ginis)
    table = sae.direct(designed("both"), gini(), by=sae.OVERALL)
    assert_allclose(table["sd"], np.sqrt(variance), rtol=BOOTSTRAP_ERROR)


@settings(max_examples=4)
@given(st.integers(0, 1000), st.sampled_from([1e-6, 1e6]), st.sampled_from(["village", None]))
def test_row_order_and_the_weights_scale_change_nothing(seed, scale, cluster):
    sample, census = restarted("village", "district")
    shuffled = sample.sample(frac=1, random_state=seed).eval(f"weight = weight * {scale}")
    first, second = (village_data(own, census, cluster=cluster) for own in (sample, shuffled))
    for target, by in [("mean", None), (quantile(0.3), sae.OVERALL)]:
        pd.testing.assert_frame_equal(*(sae.direct(own, target, by=by) for own in (first, second)))


def test_clusters_without_weights_count_an_areas_units_equally():
    sample = village_tables()[0]
    data = village_data(weights=None, strata=None)
    sizes = sae.direct(data).eval("N / n")
    weighted = village_data(sample.assign(weight=sample["district"].map(sizes)), strata=None)
    pd.testing.assert_frame_equal(*(sae.direct(own, by="province") for own in (data, weighted)))


def twelve_each(**options):
    rng = np.random.default_rng(0)
    area = np.repeat(np.arange(6), 12)
    y = np.select([area == 0, area == 1], [9.0, 1.0], rng.uniform(1, 9, 72))
    sample = pd.DataFrame({"area": area, "y": y, "w": 5.0, "village": np.arange(72) // 3})
    return sample, pd.DataFrame({"area": range(6), "N": 60}).assign(**options)


@pytest.mark.parametrize(
    ("design", "size"),
    [
        ({}, 12),
        ({"weights": "w"}, 12),
        ({"cluster": "village"}, 12 * (stats.t.ppf(0.95, 11) / stats.t.ppf(0.95, 3)) ** 2),
    ],
)
def test_a_rate_of_0_or_1_has_an_interval_and_no_cv(design, size):
    data = from_tables(*twelve_each(), "y ~ 1", **design)
    table, bound = sae.direct(data, poverty_rate(5)), 0.05 ** (1 / size)
    assert_allclose(table[["lower", "upper"]][:2], [[0, 1 - bound], [bound, 1]])
    assert table["cv"][:2].isna().all()
    assert set(sae.publication_flags(table)[:2]) == {"suppress"}
    assert sae.direct(data, poverty_gap(5))["upper"][0] == pytest.approx(1 - bound)
    assert sae.direct(data).loc[0, ["cv", "lower", "upper"]].isna().all()


def test_a_share_of_zeros_and_ones_is_a_rate():
    sample, means = twelve_each()
    data = from_tables(sample.assign(y=sample["y"] < 5), means, "y ~ 1")
    assert sae.direct(data)["upper"][0] == pytest.approx(1 - 0.05 ** (1 / 12))


def test_a_fully_enumerated_rate_of_0_is_exact():
    table = sae.direct(from_tables(*twelve_each(N=12), "y ~ 1"), poverty_rate(5))
    assert table.loc[0, ["estimate", "cv", "upper"]].tolist() == [0, 0, 0]


def test_no_direct_rate_is_published_for_finding_nobody():
    table = sae.direct(country_data(), RATE).query("estimate == 0 and n > 1")
    assert set(sae.publication_flags(table)) == {"suppress"}
