"""A response of more than two words holds categories."""

import numpy as np
import pandas as pd
import pytest

import pymc_sae as sae
from tests.shapes import population

PEOPLE = population("rare yes", m=12)


def answering(*words, **options):
    return PEOPLE.with_sampled(lambda y: np.resize(np.array(words, object), len(y))).prepared(
        **options
    )


def answers_of(data):
    survey = data._survey
    return [survey.labels[code] for code in survey.units.raw]


def test_each_unit_keeps_its_word():
    data = answering("working", "At home", "seeking", " WORKING")
    assert list(data._survey.labels.values()) == ["At home", "seeking", "working"]
    assert answers_of(data)[:4] == ["working", "At home", "seeking", "working"]


def test_a_pandas_categorical_gives_its_order_without_unused_levels():
    levels = pd.CategoricalDtype(["low", "unused", "middle", "high"])
    people = PEOPLE.with_sampled(
        lambda y: pd.Categorical(np.resize(["high", "low", "middle"], len(y)), dtype=levels)
    )
    assert list(people.prepared()._survey.labels.values()) == ["low", "middle", "high"]


def test_a_rare_category_is_not_a_stray_word():
    data = answering(*["employed", "inactive"] * 20, "unemployed")
    assert len(data._survey.labels) == 3


@pytest.mark.parametrize("stray", ["99", "Don't know", "refused"])
def test_a_rare_code_for_no_answer_is_named(stray):
    with pytest.raises(sae.DataError, match=f"except for .{stray}. in row"):
        answering(*["owns", "rents"] * 20, stray)


def test_a_category_of_one_unit_is_named_with_its_row():
    words = np.resize(np.array(["a", "b", "c"], object), len(PEOPLE.sample))
    words[5] = "cc"
    with pytest.raises(
        sae.DataError, match=rf"one sampled unit: 'cc' \(row {PEOPLE.sample.index[5]}"
    ):
        PEOPLE.with_sampled(lambda _: words).prepared()


def test_a_category_that_only_dropped_rows_have_is_gone():
    words = np.resize(np.array(["b", "c", "d"], object), len(PEOPLE.sample))
    words[0] = "a"
    sample = PEOPLE.sample.assign(y=words, x=PEOPLE.sample["x"].mask(words == "a"))
    with pytest.warns(sae.DataWarning, match="Dropped 1"):
        data = PEOPLE._replace(sample=sample).prepared(missing="drop")
    assert answers_of(data) == list(words[1:])
    assert len(data._survey.labels) == 3


def test_too_many_words_and_transformed_words_are_refused():
    with pytest.raises(sae.DataError, match="21 categories"):
        answering(*"abcdefghijklmopqrsuvw")
    with pytest.raises(sae.DataError, match="cannot be transformed"):
        answering(*"abc", formula="sqrt(y) ~ x")


def test_other_words_are_other_data():
    assert answering(*"abc")._survey.digest != answering(*"abd")._survey.digest
