"""Which family the automatic model gives a response, for responses of every shape."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import optimize, special, stats

import pymc_sae as sae
from pymc_sae.models.resolving import resolve_model
from pymc_sae.structure.automatic.counts import hurdle_gain, looks_like_a_count
from tests.shapes import SHAPES, automatic, population

BINARY_SHAPES = {"rare yes", "common yes", "coded 1 and 2"}
COUNT_SHAPES = {"small counts", "overdispersed counts"}


def chosen(data, model="auto", **options):
    spec, _ = resolve_model(model, data._survey, **options)
    return spec


def reason(spec):
    return next(choice.reason for choice in spec.choices if choice.topic == "family")


def with_response(values, **options):
    people = population("normal")
    return people._replace(sample=people.sample.assign(y=values)).prepared(**options)


@pytest.mark.parametrize("shape", SHAPES)
def test_only_binary_and_count_shapes_get_their_families(shape):
    family = chosen(population(shape).prepared()).family
    assert family.is_binary == (shape in BINARY_SHAPES)
    assert family.is_count == (shape in COUNT_SHAPES)
    assert not family.is_categorical


@pytest.mark.parametrize(
    ("shape", "model"), [("common yes", "logistic"), ("small counts", "negative_binomial")]
)
def test_only_the_automatic_model_narrows_the_priors_of_the_sds(shape, model):
    data = population(shape).prepared()
    automatic_part = chosen(data).structure.main
    named_part = chosen(data, model).structure.main
    assert automatic_part.areas.prior.scale == pytest.approx(0.2)
    assert named_part.areas.prior.scale >= 0.5
    assert automatic_part.regression.prior.scale == named_part.regression.prior.scale


@given(
    mean=st.floats(0.15, 8),
    dispersion=st.floats(0.01, 2),
    n=st.integers(200, 5000),
    seed=st.integers(0, 1000),
)
def test_negative_binomial_draws_are_counts(mean, dispersion, n, seed):
    rng = np.random.default_rng(seed)
    counts = rng.poisson(mean * rng.gamma(1 / dispersion, dispersion, n)).astype(float)
    assert looks_like_a_count(counts) == (len(np.unique(counts)) > 2)


OTHER_WHOLE_NUMBERS = {
    "a score from 1 to 5": lambda rng: rng.integers(1, 6, 600),
    "satisfaction from 0 to 10": lambda rng: rng.binomial(10, 0.75, 600),
    "years of school": lambda rng: rng.choice([0, 6, 9, 12, 16], 600, p=[0.1, 0.2, 0.2, 0.3, 0.2]),
    "ages": lambda rng: rng.integers(0, 95, 600),
    "whole euros": lambda rng: np.exp(rng.normal(6, 1, 600)).round(),
    "whole euros or none": lambda rng: (
        np.exp(rng.normal(5, 1, 600)).round() * (rng.random(600) < 0.3)
    ),
    "changes": lambda rng: rng.poisson(1, 600) - rng.poisson(1, 600),
}


@pytest.mark.parametrize("name", OTHER_WHOLE_NUMBERS)
def test_other_whole_numbers_stay_continuous(name):
    values = OTHER_WHOLE_NUMBERS[name](np.random.default_rng(0))
    assert chosen(with_response(values)).family.has_errors


def test_a_doubtful_choice_names_the_way_to_overrule_it():
    scores = population("scores").prepared()
    assert 'pass family="count" or "categories"' in reason(chosen(scores))
    assert chosen(scores, family="count").family.is_count
    as_categories = chosen(scores, family="categories")
    assert len(as_categories.structure.parts) == 4
    assert "You asked for it" in reason(as_categories)

    counts = population("small counts").prepared()
    assert 'pass family="continuous"' in reason(chosen(counts))
    assert chosen(counts, family="continuous").family.has_errors
    assert chosen(population("small counts").prepared(formula="sqrt(y) ~ x")).family.has_errors


def test_words_are_categories_and_the_most_common_is_the_reference():
    words = np.resize(np.array(["bus", "walk", "car", "walk"], object), 600)
    spec = chosen(with_response(words))
    assert spec.family.is_categorical
    assert "against the most common, 'walk'" in reason(spec)


def test_labelled_codes_are_categories(tmp_path):
    people = population("normal")
    sample = people.sample.assign(y=np.resize([1, 2, 3], 600).astype("int8"))
    labels = {"y": {1: "owns", 2: "rents", 3: "other"}}
    sample.to_stata(tmp_path / "sample.dta", value_labels=labels, write_index=False)
    census = people.census.drop(columns="y")
    with pytest.warns(sae.DataWarning, match='fit model="auto" or "multinomial" if they are'):
        data = sae.prepare("y ~ x", tmp_path / "sample.dta", area="area", census=census)
    assert "'owns', 'rents', 'other'" in reason(chosen(data))


def test_a_count_that_is_nearly_0_or_1_is_no_stray_code():
    counts = np.resize([0, 0, 0, 0, 1], 600)
    counts[[3, 50, 200]] = 2
    assert chosen(with_response(counts)).family.is_count

    counts[counts == 2] = 99
    with pytest.warns(sae.DataWarning, match="the code 99"):
        data = with_response(counts)
    with pytest.raises(sae.DataError, match='99.*family="count"'):
        chosen(data)
    assert chosen(data, family="count").family.is_count


def test_an_exposure_makes_a_count_even_of_0_and_1():
    people = population("rare yes")
    census = people.census.assign(years=1 + people.census["z"])
    data = people._replace(sample=census.loc[people.sample.index], census=census)
    spec = chosen(data.prepared(exposure="years"))
    assert spec.family.is_count
    assert "in proportion to 'years'" in reason(spec)
    with pytest.raises(sae.DataError, match="Only a model of counts allows for the exposure"):
        chosen(data.prepared(exposure="years"), "gdm")


def test_only_zeros_that_the_count_cannot_explain_get_a_hurdle():
    for shape in COUNT_SHAPES:
        assert chosen(population(shape).prepared()).structure.hurdle is None
    rng = np.random.default_rng(0)
    inflated = rng.poisson(5, 600) * (rng.random(600) < 0.6)
    spec = chosen(with_response(inflated))
    assert spec.family.is_count
    assert spec.structure.hurdle is not None


def greatest_log_likelihood(of_rows, x):
    """``of_rows`` takes a linear predictor and one more number."""

    def deviance(point):
        return -of_rows(x @ point[1:], point[0]).sum()

    return -optimize.minimize(deviance, np.zeros(x.shape[1] + 1), method="Powell", tol=1e-10).fun


@pytest.mark.parametrize("giant", [5, 500, 50_000])
def test_the_gain_from_a_hurdle_is_that_of_maximum_likelihood(giant):
    rng = np.random.default_rng(0)
    y = rng.poisson(5 * rng.gamma(0.5, 2, 600))
    y[:3] = giant
    survey = with_response(y)._survey
    x, y = survey.observations.x, survey.observations.raw
    x = np.column_stack([x[:, 0], stats.zscore(x[:, 1:])])

    def of_counts(counts):
        return lambda log_mean, log_size: stats.nbinom.logpmf(
            counts, np.exp(log_size), special.expit(log_size - log_mean)
        )

    def of_zeros(log_odds, _):
        return special.log_expit(np.where(y > 0, log_odds, -log_odds))

    in_two_parts = greatest_log_likelihood(of_zeros, x)
    in_two_parts += greatest_log_likelihood(of_counts(y[y > 0] - 1), x[y > 0])
    expected = in_two_parts - greatest_log_likelihood(of_counts(y), x)
    # The package's fits have a weak prior, and a gain must be several times 1 to matter.
    assert hurdle_gain(survey) == pytest.approx(expected, abs=0.1)


@pytest.mark.parametrize(
    ("shape", "options", "message"),
    [
        ("normal", {"family": "count"}, "is negative"),
        ("proportions", {"model": "negative_binomial"}, "whole number"),
        ("scores", {"family": "binary"}, "must have two values"),
        ("scores", {"model": "logistic"}, "must have two values"),
        ("normal", {"family": "categories"}, "at most 20 categories"),
        ("scores", {"family": "ordinal"}, "family must be"),
        ("scores", {"model": "gdm", "family": "count"}, 'goes with model="auto"'),
    ],
)
def test_a_family_refuses_a_response_that_it_cannot_describe(shape, options, message):
    with pytest.raises(sae.DataError, match=message):
        chosen(population(shape).prepared(), **options)


@pytest.mark.parametrize("model", ["logistic", "negative_binomial", "multinomial"])
def test_area_means_cannot_serve_a_discrete_model(model):
    with pytest.raises(sae.DataError, match="cannot be averaged.*count="):
        chosen(population("rare yes").prepared("means"), model)


def test_area_means_give_a_count_a_linear_model_that_cuts_nothing():
    spec = chosen(population("overdispersed counts").prepared("means"))
    assert spec.structure.keeps_every_value
    assert "cells with count=, would be better" in reason(spec)


@pytest.mark.filterwarnings("ignore::pymc_sae.ConvergenceWarning")
def test_gibbs_keeps_a_count_continuous_and_says_so():
    data = population("small counts", m=8).prepared()
    with pytest.warns(sae.ModelWarning, match="taken as continuous"):
        fit = automatic(data, sampler="gibbs", draws=10, tune=10)
    assert fit._run.family.has_errors
    with pytest.raises(sae.DataError, match='sampler="nuts"'):
        automatic(data, sampler="gibbs", family="count")


def test_the_choice_does_not_depend_on_the_order_or_the_words():
    words = np.resize(np.array(["a", "b", "b", "c", "c", "c"], object), 600)
    first = chosen(with_response(words))
    renamed = chosen(with_response(pd.Series(words).map({"a": "z", "b": "y", "c": "x"}).values))
    assert first.structure.categories == renamed.structure.categories[::-1]
    assert first.structure.terms == renamed.structure.terms
