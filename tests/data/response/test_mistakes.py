"""A mistake is rare and stands apart. Anything else is data, and the verdict sees both."""

import functools
import re
from dataclasses import replace

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_array_equal

import pymc_sae as sae
from pymc_sae._runtime.present.text import figure
from pymc_sae.data.response.mistakes import mistakes_among
from tests.shapes import SHAPES, automatic, found, population

pytestmark = pytest.mark.filterwarnings("ignore:The (draws have not|estimates failed)")
HEAVY = ("Student's t", "Pareto", "gains and losses")
AMOUNTS = (
    "hours",
    "rounded incomes",
    "scores",
    "small counts",
    "high second mode",
    "percentages",
    "Student's t",
)


@pytest.mark.parametrize("shape", SHAPES)
def test_real_data_are_seldom_called_mistakes(shape):
    counts = np.array([len(found(population(shape, seed).sample)) for seed in range(20)])
    # A heavy tail leaves a giant in about 1 survey of 10, and the others in under 1 of 50. More
    # than these in 20 surveys has a chance under 0.01.
    assert (counts > 0).sum() <= (6 if shape in HEAVY else 2)


@pytest.mark.parametrize("shape", AMOUNTS)
@given(st.integers(0, 4), st.sets(st.integers(0, 599), min_size=1, max_size=6))
def test_typos_are_found_in_any_shape(shape, seed, rows):
    sample, rows = population(shape, seed).sample, sorted(rows)
    typed = sample["y"].to_numpy(copy=True)
    typed[rows] = 1000 * np.maximum(typed[rows], np.median(typed[typed > 0]))
    assert set(rows) <= set(found(sample, typed))


def test_lost_digits_and_missing_codes_are_found():
    sample = population("normal").sample
    sample = sample.assign(y=np.exp(9 + 0.4 * sample["y"]))
    for value in (0.9, -99_999, 99_999_999):
        assert_array_equal(found(sample, sample["y"].mask(np.arange(600) == 7, value)), [7])
    assert not len(found(sample, sample["y"].mask(np.arange(600) == 7, 0)))


@given(st.integers(10, 200), st.floats(10, 1e6))
def test_what_many_units_share_or_approach_is_data(count, distance):
    sample = population("normal").sample
    for spread in (0, 1):
        second_mode = distance + spread * sample["y"]
        y = sample["y"].mask(np.arange(600) * 7 % 600 < count, second_mode)
        assert not len(found(sample, y))


def test_a_whole_area_that_is_unlike_the_others_is_data():
    sample = population("normal", n=5, m=100).sample
    assert not len(found(sample, sample["y"] + 50 * (sample["area"] == 3)))


@given(st.sampled_from([1e-9, 1e-3, 7, 1e12]), st.sampled_from([-1, 1]))
def test_the_units_and_the_sign_do_not_matter(factor, sign):
    sample = population("rounded incomes").sample
    typed = sample["y"] * np.where(np.arange(600) == 7, 1000, 1)
    assert_array_equal(found(sample.assign(x=factor * sample["x"]), sign * factor * typed), [7])


@given(st.lists(st.sampled_from([0.0, 1, 2, 3.5, -4, 1e9]), min_size=1, max_size=40))
def test_any_small_sample_is_mostly_kept(values):
    x = np.column_stack([np.ones(len(values)), np.arange(len(values)) % 3])
    assert len(mistakes_among(np.array(values), x, np.arange(len(values)) % 4)) <= 4


PEOPLE = population("rounded incomes", m=15)
ROW = PEOPLE.sample.index[5]
TYPED = PEOPLE.with_sampled(lambda y: y.mask(y.index == ROW, 1000 * y))


@functools.cache
def typed_fit(table):
    return automatic(TYPED.prepared(table))


def finding(table, check="mistakes"):
    return sae.verdict(table).table.set_index("check").loc[check]


@pytest.mark.parametrize("population_table", ["census", "means"])
def test_a_typo_that_matters_stays_out_and_fails_the_verdict(population_table):
    fit = typed_fit(population_table)
    table = fit.estimates(by=sae.OVERALL)
    assert table.attrs["set_aside"] == [ROW]
    assert abs(table["estimate"].item() - PEOPLE.truth.mean()) < 3 * table["sd"].item()

    without = TYPED._replace(sample=TYPED.sample.drop(ROW)).prepared(population_table)
    survey = [sae.direct(data, by=sae.OVERALL)["estimate"].item() for data in (fit.data, without)]
    assert table.attrs["overall"]["mean"]["direct"] == survey[0]
    assert table.attrs["set_aside_effect"]["mean"] == pytest.approx(survey[0] - survey[1])
    said = finding(table)
    assert said["fails"]
    assert f"{survey[0]:,.0f} as it was given, and {survey[1]:,.0f} without" in said["effect"]
    assert f"row {ROW}," in said["units"]

    kept = fit.estimates(by=sae.OVERALL, error_cut=None)
    assert kept.attrs["set_aside"] == []
    assert not finding(kept)["fails"]


def test_a_typo_that_moves_nothing_is_a_remark():
    table = typed_fit("census").estimates("poverty_rate(6000)")
    assert finding(table)["result"] == "remark"
    assert not re.search(r"by [-+]?0\b(?!\.)", table.attrs["note"])


def test_a_typo_that_moves_only_its_own_area_fails():
    """With so many areas it moves the overall figure by only two thirds of the limit."""
    people = population("normal", m=400, size=8, n=6)
    fit = automatic(people.with_sampled(lambda y: y + 19 * (y.index == y.index[0])).prepared())
    assert "the estimate for 0 would move" in finding(fit.estimates())["effect"]


def test_a_direct_benchmark_says_that_it_brings_the_typo_back():
    fit = typed_fit("census")
    for benchmark in ("direct", sae.direct(fit.data, by=sae.OVERALL)):
        table = fit.estimates(benchmark=benchmark)
        assert finding(table)["fails"]
        assert "benchmark includes it" in finding(table)["effect"]
        assert "benchmark still includes them" in table.attrs["note"]


@pytest.mark.parametrize("target", ["mean", "total"])
@pytest.mark.filterwarnings("ignore::pymc_sae.DataWarning")
def test_the_survey_in_a_finding_is_the_direct_estimate(target):
    shifted = TYPED._replace(census=TYPED.census.assign(x=TYPED.census["x"] + 1.5))
    fit = automatic(shifted.prepared())
    survey = sae.direct(fit.data, target, by=sae.OVERALL)["estimate"].item()
    seen = finding(fit.estimates(target), "overall")["seen"]
    assert re.search(f"the survey {survey:,.0f}, or [\\d,]+ without the 1 value set aside", seen)


@pytest.mark.parametrize(("shape", "kept"), [("high second mode", False), ("normal", True)])
def test_an_older_fit_keeps_its_cut_only_where_that_was_harmless(shape, kept):
    people = population(shape).with_sampled(lambda y: y.mask(y.index == y.index[0], 9999))
    fit = automatic(people.prepared("means"))
    older = sae.Fit(replace(fit._run, has_old_cut=True))
    assert older.estimates().attrs["set_aside"] == [people.sample.index[0]]
    assert older.estimates().equals(fit.estimates()) != kept
    assert_allclose(older.estimates()["estimate"], fit.estimates()["estimate"], atol=0.1)


@given(st.floats(1e-12, 1e12), st.floats(1e-7, 0.5))
def test_a_message_tells_two_figures_apart(value, share):
    shown = float(figure(value, beside=share * value).replace(",", ""))
    assert abs(shown - value) <= 0.051 * share * value
