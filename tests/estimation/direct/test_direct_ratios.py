"""Direct estimates of shares, and of events per exposure."""

import functools

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import pymc_sae as sae
from pymc_sae.indicators import per_exposure, share
from tests.designs import village_tables
from tests.support import COVARIATES_ASIDE, corn_data, reference

pytestmark = [COVARIATES_ASIDE, pytest.mark.filterwarnings("ignore:.*got no direct estimate")]
TARGETS = {"share": share("poorest", among=["poorest", "poor"]), "rate": per_exposure()}
DESIGNS = {"weights": {}, "both": {"strata": "stratum", "cluster": "village"}}


@functools.cache
def prepared(design, target):
    sample, census = village_tables()
    sample["share"] = pd.cut(
        sample["income"], [0, 4500, 6000, np.inf], right=False, labels=["poorest", "poor", "other"]
    )
    sample["rate"] = sample["members"] * sample["schooling"] // 10
    return sae.prepare(
        f"{target} ~ urban",
        sample,
        area="district",
        census=census,
        weights="weight",
        exposure="schooling" if target == "rate" else None,
        **DESIGNS[design],
    )


@pytest.mark.parametrize("design", DESIGNS)
@pytest.mark.parametrize("target", TARGETS)
def test_ratios_match_svyratio(design, target):
    for by, r in reference("village_ratios", design=design, target=target).groupby("by"):
        table = sae.direct(prepared(design, target), TARGETS[target], by=by.split(" / "))
        labels = table.index.to_frame().astype(str).agg(" / ".join, axis=1)
        r = r.set_index("group")
        table = table.set_axis(labels).loc[r.index]
        assert_array_equal(table["n"], r["n"])
        assert_allclose(table["estimate"], r["estimate"], rtol=1e-12)
        assert_allclose(table["sd"], r["se"].where(r["psus"] > 1), rtol=1e-10, atol=1e-14)
        varies = (r["psus"] > 1) & (r["se"] > 1e-9)
        half_width = r["se"] * stats.t.ppf(0.95, r["df"].clip(lower=1))
        upper = (r["estimate"] + half_width).clip(upper=1 if target == "share" else None)
        assert_allclose(table["upper"][varies], upper[varies], rtol=1e-9)
        lower = (r["estimate"] - half_width).clip(lower=0)
        assert_allclose(table["lower"][varies], lower[varies], rtol=1e-9)


def of_words(*areas):
    sample = pd.DataFrame(
        [(area, word) for area, words in enumerate(areas) for word in words], columns=["area", "y"]
    )
    means = pd.DataFrame({"area": range(len(areas)), "N": 100})
    return sae.prepare("y ~ 1", sample, area="area", means=means, size="N")


def test_the_rules_for_few_units_go_by_the_denominator():
    with pytest.warns(sae.DataWarning, match="^2 got no direct estimate.*denominator"):
        table = sae.direct(of_words("bbbbbccc", "accc", "cc", "aabc"), share("a", among=list("ab")))
    assert list(table["n"]) == [5, 1, 0, 3]
    assert_allclose(table["estimate"], [0, 1, np.nan, 2 / 3])
    assert list(table["sd"].isna()) == [False, True, True, False]
    exact = stats.binomtest(0, 5).proportion_ci(0.9)
    assert_allclose(table.loc[0, ["lower", "upper"]], exact)
    assert np.isnan(table.loc[0, "cv"])


def test_the_mean_of_categories_is_the_share_of_each():
    data = of_words("aabc", "abbbbbcc")
    shares = sae.direct(data)
    assert_allclose(shares["estimate"].unstack(), [[1 / 2, 1 / 8], [1 / 4, 5 / 8], [1 / 4, 1 / 4]])
    assert list(shares.index.unique("target")) == list("abc")
    assert_allclose(shares.loc["b"], sae.direct(data, "share(B)"))
    columns = ["estimate", "sd", "lower", "upper"]
    assert_allclose(sae.direct(data, "total")[columns], 100 * shares[columns])
    assert list(sae.direct(data, ["mean", "total"]).index.unique(0))[2:4] == ["mean: c", "total: a"]
    with pytest.raises(sae.DataError, match="threshold is for one target"):
        sae.direct(data, threshold=0.5)


@pytest.mark.parametrize("target", ["theta", "gini", "quantile(0.5)", "poverty_rate(1)", max])
def test_categories_are_never_taken_for_numbers(target):
    with pytest.raises(sae.DataError, match="is for numbers.*categories"):
        sae.direct(of_words("aabc", "abbc"), target)


@pytest.mark.parametrize(
    ("words", "value", "expected"),
    [
        (["yes", "no", "no"], " YES", 1 / 3),
        (["yes", "no", "no"], False, 2 / 3),
        (["yes"] * 3, "no", 0),
        (["no"] * 3, "yes", 0),
        ([True, False, False], "true", 1 / 3),
        ([1, 2, 2], 2, 2 / 3),
        ([0, 1, 4], [1, 2, 3], 1 / 3),
        ([0.5, 1.5, 2.5], 1.5, 1 / 3),
        (["1", "2-3", "4+"], 1, 1 / 3),
    ],
)
def test_a_value_is_matched_however_the_response_is_written(words, value, expected):
    assert_allclose(sae.direct(of_words(words, words), share(value))["estimate"], expected)


@pytest.mark.parametrize(
    ("words", "value", "message"),
    [
        (["idle", "busy", "away"], "idel", "Did you mean 'idle'.*'away', 'busy', 'idle'"),
        (["1", "2-3", "4+"], 2, "values are '1', '2-3'"),
        ([1, 2, 2], True, "values are 1, 2"),
        ([1, 2, 2], 0, "values are 1, 2"),
        ([0, 1, 4], 1.5, "whole numbers"),
        ([0, 1, 4], -1, "whole numbers"),
    ],
)
def test_an_unknown_value_is_refused(words, value, message):
    with pytest.raises(sae.DataError, match=message):
        sae.direct(of_words(words, words), share(value))


def test_a_rate_needs_exposures():
    with pytest.raises(sae.DataError, match="exposure= in prepare"):
        sae.direct(corn_data(), "per_exposure")
