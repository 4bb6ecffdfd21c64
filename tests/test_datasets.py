"""The synthetic surveys are what their descriptions say."""

import numpy as np
import pandas as pd
import pytest

import pymc_sae as sae

CELL = ["province", "district", "sex", "age_group", "education"]
STATUSES = ["employed", "unemployed", "inactive"]


@pytest.fixture(scope="module")
def labour():
    return sae.datasets.labour()


def unemployment_rate(counts):
    return counts["unemployed"] / (counts["employed"] + counts["unemployed"])


def test_the_seed_decides_the_tables(labour):
    again, other = sae.datasets.labour(0), sae.datasets.labour(1)
    for name in ("sample", "cells", "truth"):
        pd.testing.assert_frame_equal(getattr(again, name), getattr(labour, name))
        assert not getattr(other, name).equals(getattr(labour, name))


def test_the_tables_have_their_columns_and_sizes(labour):
    assert set(labour.sample) == {*CELL, "village", "status", "weight"}
    assert list(labour.cells) == [*CELL, "people"]
    assert list(labour.truth) == ["district", "sex", *STATUSES]
    assert labour.sample.notna().all(axis=None)
    assert len(labour.sample) == pytest.approx(3000, rel=0.05)
    assert labour.cells["people"].sum() == pytest.approx(2e6, rel=0.05)
    assert labour.cells["district"].nunique() == 40
    assert 32 <= labour.sample["district"].nunique() < 40
    assert (labour.sample.groupby("village")["district"].nunique() == 1).all()


def test_every_sampled_person_is_in_a_cell(labour):
    people = labour.cells.set_index(CELL)["people"]
    sampled = labour.sample.groupby(CELL).size()
    assert people.index.is_unique
    assert (people > 0).all()
    assert (people.loc[sampled.index] >= sampled).all()


def test_the_truth_adds_up_to_the_cells(labour):
    people = labour.truth.set_index(["district", "sex"]).sum(axis=1)
    assert people.to_dict() == labour.cells.groupby(["district", "sex"])["people"].sum().to_dict()


def test_women_and_the_young_are_more_often_unemployed(labour):
    assert unemployment_rate(labour.truth[STATUSES].sum()) == pytest.approx(0.08, abs=0.01)
    by_sex = unemployment_rate(labour.truth.groupby("sex")[STATUSES].sum())
    assert by_sex["female"] > 1.2 * by_sex["male"]
    totals = labour.sample.pivot_table("weight", "age_group", "status", aggfunc="sum")
    assert unemployment_rate(totals).idxmax() == "15-24"


def test_districts_with_more_unemployment_have_more_inactivity(labour):
    counts = labour.truth.groupby("district")[STATUSES].sum()
    log_odds = np.log(counts.div(counts["employed"], axis=0))
    assert log_odds["unemployed"].corr(log_odds["inactive"]) > 0.4


def test_the_weights_are_informative_and_add_up_to_the_population(labour):
    sample = labour.sample
    assert sample["weight"].sum() == pytest.approx(labour.cells["people"].sum(), rel=0.05)
    relative_weight = sample["weight"] / sample.groupby("village")["weight"].transform("mean")
    by_status = relative_weight.groupby(sample["status"]).mean()
    assert by_status["unemployed"] > by_status["employed"] > by_status["inactive"]


def test_the_changing_country_rises_in_one_corner_and_falls_in_the_other():
    country = sae.datasets.changing_country()
    pd.testing.assert_frame_equal(sae.datasets.changing_country(0).sample, country.sample)
    census = country.census
    assert country.sample["weight"].sum() == pytest.approx(len(census), rel=0.06)
    means = census.groupby(["province", "year"])["income"].mean().unstack()
    growth = means[2024] / means[2016]
    assert (growth.idxmax(), growth.idxmin()) == ("Northeast", "Southwest")
    assert growth.min() < 1
