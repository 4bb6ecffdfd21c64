import functools
import warnings

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import stats

import pymc_sae as sae
from pymc_sae.data.prepared import SAEData, survey_of
from pymc_sae.estimation.benchmarks.categories import joint_error_scores
from pymc_sae.estimation.grouping import resolve_grouping
from pymc_sae.indicators import (
    gini,
    of_median,
    per_exposure,
    poverty_gap,
    poverty_rate,
    quantile,
    quintile_share,
    share,
    theil,
)
from tests.designs import village_data, village_tables
from tests.replicates import METHODS, replicated_data, replicated_sample, scale_of
from tests.support import from_tables, reference

# Each has a test of its own below.
pytestmark = pytest.mark.filterwarnings("ignore:.*(has no value in up to|are unreliable)")

TARGETS = {
    "mean": "mean",
    "rate": poverty_rate(9000),
    "gini": gini(),
    "median": quantile(0.5),
    "geometric_mean": "geometric_mean",
    "relative_rate": poverty_rate(of_median(0.6)),
}
prepared = functools.cache(replicated_data)


def beside_r(data, target, method, name):
    """Yield each level's table with R's."""
    for by, r in reference("village_replicates", method=method, target=name).groupby("by"):
        r = r.set_index("group")
        table = sae.direct(data, target, by=sae.OVERALL if by == "overall" else by)
        yield table.loc[r.index], r


def with_bands(sample):
    return sample.assign(
        band=pd.cut(sample["income"], [0, 4499.5, 5999.5, np.inf], labels=[*"abc"])
    )


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", TARGETS)
def test_errors_match_r_survey(method, name):
    for table, r in beside_r(prepared(method), TARGETS[name], method, name):
        assert_allclose(table["estimate"], r["estimate"], rtol=1e-12)
        # R gives a single cluster a standard error of 0.
        has_sd = r["se"] > 1e-9 * r["estimate"]
        assert_allclose(table["sd"], r["se"].where(has_sd), rtol=1e-10)
        if name in ("mean", "rate"):
            assert_allclose(table["deff"], r["deff"].where(has_sd), rtol=1e-10)
            upper = r["estimate"] + r["se"] * stats.t.ppf(0.95, r["df"].clip(lower=1))
            assert_allclose(table["upper"], upper.where(has_sd), rtol=1e-9)


@pytest.mark.parametrize("method", METHODS)
def test_ratios_and_census_weights_match_r_survey(method):
    sample = with_bands(replicated_sample(method))
    bands = replicated_data(method, sample, formula="band ~ 1")
    sample["all_incomes"] = sample["income"] * sample["members"]
    counts = replicated_data(method, sample, formula="all_incomes ~ 1", exposure="members")
    for data, target, name in [
        (bands, share("a", among=["a", "b"]), "share"),
        (counts, per_exposure(), "per_member"),
        (replicated_data(method, census_weights="members"), "mean", "per_member"),
    ]:
        for table, r in beside_r(data, target, method, name):
            assert_allclose(table[["estimate", "sd"]], r[["estimate", "se"]], rtol=1e-10)


def test_a_total_is_the_mean_times_the_size():
    for table, r in beside_r(prepared("sdr"), "total", "sdr", "mean"):
        assert_allclose(table["sd"], r["se"] * table["N"], rtol=1e-10)


@settings(max_examples=4)
@given(st.integers(0, 10_000), st.sampled_from([1e-6, 1.0, 1e6]))
def test_the_variance_is_that_of_the_estimates_under_each_replicate(seed, unit):
    rng = np.random.default_rng(seed)
    sample = pd.DataFrame({"area": np.arange(45) % 3, "y": rng.lognormal(1, 0.5, 45).round(1)})
    sample["w"] = unit * rng.uniform(2, 30, 45)
    names = [f"r{r}" for r in range(12)]
    signs = rng.permuted(np.tile([-0.5, 0.5], (45, 6)), axis=1)
    sample[names] = sample[["w"]].to_numpy() * (1 + signs)
    means = pd.DataFrame({"area": range(3), "N": 500})
    targets = {
        "total": "total",
        "gap": poverty_gap(3),
        "theil": theil(),
        "quantile": quantile(0.3),
        "quintile_share": quintile_share(),
        "function": lambda y, w: np.sqrt(np.average(y**2, weights=w)),
    }
    full, *replicated = (
        sae.direct(from_tables(sample, means, "y ~ 1", weights=name), targets)["estimate"]
        for name in ["w", *names]
    )
    shuffled = sample.sample(frac=1, random_state=seed)
    design = {"weights": "w", "replicate_weights": names, "replicate_scale": "sdr"}
    table = sae.direct(from_tables(shuffled, means, "y ~ 1", **design), targets)
    assert_allclose(table["estimate"], full, rtol=1e-12)
    variance = 4 / 12 * sum((each - full) ** 2 for each in replicated)
    assert_allclose(table["sd"], np.sqrt(variance), rtol=1e-9, atol=1e-12)


@pytest.mark.parametrize("method", ["brr", "rounded"])
def test_the_order_of_the_rows_changes_nothing(method):
    sample = replicated_sample(method).eval("income = income // 1000 * 1000 + 500")  # with ties
    targets = ["mean", quantile(0.5), poverty_gap(of_median(0.6)), quintile_share()]
    first, second = (
        sae.direct(replicated_data(method, rows), targets, by="province")
        for rows in (sample, sample.sample(frac=1, random_state=1))
    )
    pd.testing.assert_frame_equal(first, second, rtol=1e-10)


def test_a_negative_weight_takes_away_from_its_own_fifth_alone():
    y = np.arange(1.0, 11)
    sample = pd.DataFrame({"area": 0, "y": y, "w": 10.0})
    sample["r1"] = [10, 10, 10, 10, -5, 25, 10, 10, 10, 10]
    sample["r2"] = [25, -5, 10, 10, 10, 10, 10, 10, 10, 10]
    design = {"weights": "w", "replicate_weights": "r?", "replicate_scale": 1.0}
    data = from_tables(sample, pd.DataFrame({"area": [0], "N": 100}), "y ~ 1", **design)
    # The first replicate changes only the middle. In the second, the bottom fifth is all 1s.
    assert sae.direct(data, quintile_share())["sd"].item() == pytest.approx(190 / 20 - 190 / 30)


def test_an_area_that_vanishes_from_a_replicate_is_named():
    sample = replicated_sample("brr")
    totals = sample.filter(regex="^rep").groupby(sample["district"]).sum()
    vanishes = (totals == 0).any(axis=1) & (sample.groupby("district")["village"].nunique() > 1)
    first, count = totals.index[vanishes][0], vanishes.sum()
    with pytest.warns(sae.DataWarning, match=f"'{first}'.* and {count - 5} more .* 16 of 64 repl"):
        sae.direct(prepared("brr"))


@pytest.mark.parametrize("method", ["jackknife", "brr", "fay", "bootstrap"])
def test_rounding_and_calibration_do_not_make_clusters_of_units(method):
    sample = replicated_sample(method)
    names = sample.filter(regex="^rep").columns
    margins = sample.groupby(sample["members"].clip(upper=5))
    raking = margins[["weight"]].transform("sum").to_numpy() / margins[names].transform("sum")
    sample[names] = (sample[names] * raking).round(1)
    table = sae.direct(replicated_data(method, sample)).query("n > 0")
    villages = sample.groupby("district")["village"].nunique()[table.index]
    assert table["sd"].isna().equals(villages == 1)
    t = ((table["upper"] - table["estimate"]) / table["sd"])[villages > 1]
    assert_allclose(t, stats.t.ppf(0.95, villages[villages > 1] - 1))


def test_clusters_and_strata_leave_the_variance_to_the_replicates():
    sample = replicated_sample("sdr")
    sample.loc[sample["village"] == sample["village"][0], "stratum"] = "lone"  # so no warning
    both = sae.direct(replicated_data("sdr", sample, cluster="village", strata="stratum"))
    pd.testing.assert_frame_equal(both.drop(columns="clusters"), sae.direct(prepared("sdr")))
    assert both["clusters"].equals(sae.direct(village_data())["clusters"])


def test_a_ratio_counts_the_clusters_in_its_denominator():
    sample = with_bands(village_tables()[0])
    data = village_data(sample, formula="band ~ 1")
    for table, r in beside_r(data, share("a", among=["a", "b"]), "brr", "share"):
        assert table["clusters"].tolist() == r["villages"].tolist()


def test_one_unit_has_no_sd_and_a_rate_of_0_no_cv():
    sample = replicated_sample("sdr")
    sample = sample[(sample["district"] != "D01") | (sample.index == 0)]
    data = replicated_data("sdr", sample)
    for target in ("mean", quantile(0.5)):
        row = sae.direct(data, target).loc["D01"]
        assert row["estimate"] == pytest.approx(sample["income"][0])
        assert row[["sd", "lower", "upper", "deff"]].isna().all()
    for line in (4000, of_median(0.4)):
        nobody = sae.direct(data, poverty_rate(line)).query("estimate == 0 and n > 1")
        assert set(sae.publication_flags(nobody)) == {"suppress"}
        assert (nobody["sd"] == 0).all()
        assert (nobody["upper"] > 0.02).all()


def test_a_function_that_ignores_its_weights_gets_no_sd():
    with pytest.warns(sae.DataWarning, match="does not change with the weights"):
        table = sae.direct(prepared("bootstrap"), lambda y, w: np.median(y), by="province")
    assert table["sd"].isna().all()
    medians = village_tables()[0].groupby("province")["income"].median()
    assert_allclose(table["estimate"], medians[table.index])


@pytest.mark.parametrize(("failure", "limit"), [(np.inf, 1), (np.nan, 60)])
def test_a_function_that_fails_in_replicates_gets_no_sd(failure, limit):
    sample = replicated_sample("bootstrap")
    sizes = np.sort((sample.filter(regex="^rep") > 0).sum())

    def mean(y, w):
        return failure if len(y) <= sizes[limit] else np.average(y, weights=w)

    with pytest.warns(sae.DataWarning, match="so it has no standard error"):
        table = sae.direct(prepared("bootstrap"), mean, by=sae.OVERALL)
    assert table["sd"].isna().all()


def test_only_a_jackknife_warns_of_quantiles():
    with pytest.warns(sae.DataWarning, match="jackknife"):
        sae.direct(prepared("stratified"), quantile(0.5), by=sae.OVERALL)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert sae.direct(prepared("fay"), quantile(0.5), by=sae.OVERALL)["sd"].item() > 0


def test_units_that_are_set_aside_take_their_replicates_along():
    rows = np.array([3, 700, 701, 1519])
    without = SAEData(survey_of(prepared("fay")).without_rows(rows))
    expected = replicated_data("fay", replicated_sample("fay").drop(index=rows))
    pd.testing.assert_frame_equal(sae.direct(without), sae.direct(expected))


def test_the_errors_of_categories_covary_as_their_replicates_do():
    sample = with_bands(replicated_sample("fay"))
    survey = survey_of(replicated_data("fay", sample, formula="band ~ 1"))
    totals = sample.filter(regex="^(weight|rep)").groupby(sample["band"], observed=True).sum()
    shares = (totals / totals.sum()).to_numpy()
    deviations = shares[:, 1:] - shares[:, :1]
    covariance = scale_of("fay") * deviations @ deviations.T
    n_draws = 200_000
    scores = joint_error_scores(survey, resolve_grouping(survey, sae.OVERALL), n_draws, 1)
    error = 4 * np.sqrt(2 / n_draws) * covariance.max()
    assert_allclose(np.cov(scores[:, :, 0]), covariance, atol=error)


def test_covariates_are_compared_by_the_replicates():
    sample, census = village_tables()
    gaps = sample["schooling"] - sample["district"].map(
        census.groupby("district")["schooling"].mean()
    )
    weights = replicated_sample("sdr").filter(regex="^(weight|rep)")
    means = gaps @ weights / weights.sum()
    se = np.sqrt(4 / 32 * ((means - means["weight"]) ** 2).sum())
    allowance = max(census["schooling"].std(ddof=0) / sample["schooling"].std(ddof=0), 1)
    found = sae.compare_covariates(prepared("sdr")).loc["schooling", "se"]
    assert found == pytest.approx(se * allowance)
