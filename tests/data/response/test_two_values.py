"""Two values are a binary response, however they are coded, and nothing leaves their range."""

import functools

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal
from pandas.testing import assert_frame_equal

import pymc_sae as sae
from tests.shapes import automatic, population
from tests.support import quick

pytestmark = pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
PEOPLE = population("rare yes", m=12)
ENDS = ["estimate", "lower", "upper"]


def coded(no, yes):
    return PEOPLE.with_sampled(lambda y: y.map({0: no, 1: yes}))


@functools.cache
def zero_one(table):
    return automatic(PEOPLE.prepared(table))


@pytest.mark.parametrize(("no", "yes"), [(1, 2), (-1, 1), (0, 100), (2.5, 7)])
@pytest.mark.parametrize("formula", ["y ~ x + z", "log(y + 2) ~ x + z"])
def test_any_two_numbers_give_the_estimates_of_0_and_1(no, yes, formula, tmp_path):
    data = coded(no, yes).prepared(formula=formula)
    fit, expected = automatic(data), zero_one("census").estimates()
    assert_allclose(fit.estimates()[ENDS], no + (yes - no) * expected[ENDS], atol=1e-9)
    assert_allclose(fit.idata.log_likelihood["y"], zero_one("census").idata.log_likelihood["y"])
    assert_allclose(sae.direct(data)[ENDS], no + (yes - no) * sae.direct(PEOPLE.prepared())[ENDS])
    fit.save(tmp_path / "fit.nc")
    assert_frame_equal(sae.load(tmp_path / "fit.nc", data=data).estimates(), fit.estimates())


@pytest.mark.parametrize(
    ("no", "yes"), [("no", "yes"), ("N", "Y"), (False, True), ("Nein", "Ja"), ("false", "TRUE")]
)
@pytest.mark.parametrize("dtype", [object, "category", "file"])
def test_yes_counts_as_1(no, yes, dtype, tmp_path):
    sample = coded(no, yes).sample
    if dtype == "file":
        sample.to_csv(sample := tmp_path / "sample.csv")
    else:
        sample = sample.astype({"y": dtype})
    assert_frame_equal(
        sae.direct(PEOPLE._replace(sample=sample).prepared()), sae.direct(PEOPLE.prepared())
    )


def test_other_words_say_which_one_is_counted(tmp_path):
    with pytest.warns(sae.DataWarning, match="share of 'unemployed'"):
        fit = automatic(coded("employed", "unemployed").prepared())
    assert_frame_equal(fit.estimates(), zero_one("census").estimates())
    sae.write_report(fit, tmp_path / "r.html")
    assert "whose y is &#39;unemployed&#39;" in (tmp_path / "r.html").read_text("utf-8")
    ordered = pd.CategoricalDtype(["well", "ill"])
    with pytest.warns(sae.DataWarning, match="share of 'ill'"):
        coded("well", "ill").with_sampled(lambda y: y.astype(ordered)).prepared()


def test_words_may_differ_in_case_and_be_missing():
    words = coded("no", "yes").sample["y"].to_numpy(object)
    words[::7] = [f" {word.upper()}" for word in words[::7]]
    words[:3] = None, "", "NA"
    with pytest.warns(sae.DataWarning, match="Dropped 3"):
        data = PEOPLE.with_sampled(lambda _: words).prepared(missing="drop")
    assert_array_equal(data._survey.units.raw, PEOPLE.sample["y"][3:])


def test_a_labelled_stata_column_is_binary(tmp_path):
    path, labels = tmp_path / "sample.dta", {"y": {1: "no", 2: "yes"}}
    coded(1, 2).sample.to_stata(path, write_index=False, value_labels=labels)
    with pytest.warns(sae.DataWarning, match="1 is 'no', 2 is 'yes'"):
        codes = automatic(PEOPLE._replace(sample=path).prepared()).estimates()
    words = automatic(PEOPLE._replace(sample=sae.read_table(path)).prepared()).estimates()
    assert_allclose(codes[ENDS] - 1, words[ENDS], atol=1e-9)
    assert_frame_equal(words, zero_one("census").estimates())


@pytest.mark.parametrize(
    ("no", "yes", "code"), [(0, 1, 8), (1, 2, 99), (0, 1, -1), (1, 5, 8), (1, 2, -9)]
)
@pytest.mark.parametrize("table", ["census", "means"])
def test_a_stray_code_is_named(no, yes, code, table):
    people = coded(no, yes).with_sampled(lambda y: y.mask(np.arange(len(y)) % 25 == 0, code))
    named = rf"is {no} or {yes}, except for the code {code} in 10 rows \({people.sample.index[0]},"
    with pytest.warns(sae.DataWarning, match=named):
        data = people.prepared(table)
    with pytest.raises(sae.DataError, match=named):
        automatic(data)


def test_a_stray_word_is_named():
    people = coded("no", "yes").with_sampled(lambda y: y.mask(y.index == y.index[3], "don't know"))
    with pytest.raises(sae.DataError, match=f'know" in row {people.sample.index[3]}'):
        people.prepared()


@given(st.integers(0, 999), st.floats(0.02, 1))
def test_a_count_that_is_nearly_0_and_1_has_no_stray_code(seed, mean):
    counts = np.random.default_rng(seed).poisson(mean, len(PEOPLE.sample))
    assert PEOPLE.with_sampled(lambda _: counts).prepared("means")._survey.yes is None


@pytest.mark.parametrize("model", ["census", "means", "dg"])
@pytest.mark.filterwarnings("ignore::pymc_sae.ModelWarning")
def test_a_benchmark_stays_within_the_range(model):
    fit = quick(PEOPLE.prepared("means"), draws=500) if model == "dg" else zero_one(model)
    for target, impossible, extreme, most in (("mean", 12, 0.98, 1), ("total", 2500, 2350, 200)):
        with pytest.raises(sae.DataError, match="cannot be reached"):
            fit.estimates(target, benchmark=impossible)
        assert fit.draws(target, benchmark=extreme).max() == most


@pytest.mark.parametrize("target", ["mean", "total"])
def test_direct_intervals_are_those_of_a_rate(target):
    data = PEOPLE.prepared()
    rate = sae.direct(data, "poverty_rate(0.5)")
    table = sae.direct(data, target)[ENDS] / (200 if target == "total" else 1)
    assert (table["lower"] == 0).any()
    assert_allclose(table, 1 - rate[["estimate", "upper", "lower"]], atol=1e-12)


@pytest.mark.parametrize("ceiling", [1, 100])
def test_percentages_stay_within_their_range(ceiling):
    people = population("percentages", m=12).with_sampled(lambda y: y * ceiling / 100)
    fit = automatic(people.prepared())
    assert 0.99 * ceiling < fit.draws("quantile(0.999)").max() <= ceiling
    top, truth = fit.estimates("quantile(0.99)"), people.census.groupby("area")["y"].quantile(0.99)
    # 5 misses of 12 by 90% intervals have a chance of 0.004.
    assert (~(truth * ceiling / 100).between(top["lower"], top["upper"])).sum() < 5
    assert sae.direct(fit.data, "quantile(0.9)")["upper"].max() == ceiling
    with pytest.raises(sae.DataError, match="cannot be reached"):
        fit.estimates(benchmark=1.01 * ceiling)


def test_loo_does_not_rank_a_chance_against_a_density():
    data = coded(1, 2).prepared()
    with pytest.raises(sae.DataError, match="two values a probability"):
        sae.compare({"auto": automatic(data), "dg": quick(data, draws=200)})


@pytest.mark.parametrize("shape", ["rare yes", "common yes"])
def test_area_means_give_the_true_rates(shape):
    people = population(shape)
    fit = automatic(people.prepared("means"))
    overall = fit.estimates(by=sae.OVERALL).iloc[0]
    assert abs(overall["estimate"] - people.truth.mean()) < 3 * overall["sd"] < 0.06
    assert 0 <= fit.draws().min() < fit.draws().max() <= 1
    assert "cells" in fit.choices.verdict
