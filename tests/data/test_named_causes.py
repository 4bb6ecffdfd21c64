"""Mistakes with areas and weights, each of which gets a message about its own cause."""

import numpy as np
import pytest

import pymc_sae as sae
from tests.support import COVARIATES_ASIDE
from tests.tables.households import assert_same_data, coded_tables, prepared

SAMPLE, CENSUS = coded_tables()


@pytest.mark.parametrize("term", ["area", "Area", "log(area)", "x:area"])
@pytest.mark.parametrize("kind", [int, str])
def test_area_codes_are_not_used_as_numbers(term, kind):
    with pytest.raises(sae.DataError, match="'[Aa]rea' names the areas"):
        prepared(SAMPLE.astype({"area": kind}), CENSUS, f"y ~ x + {term}")


def test_area_codes_may_define_a_group():
    means = prepared(SAMPLE, CENSUS, "y ~ I(area > 6)")._survey.areas.means
    assert means[:, 1].tolist() == [0] * 6 + [1] * 2


def test_a_part_of_a_compound_area_is_pointed_to_a_category():
    sample, census = (table.assign(zone=table["area"] % 3) for table in (SAMPLE, CENSUS))
    with pytest.raises(sae.DataError, match=r"C\(zone\)"):
        sae.prepare("y ~ zone", sample, area=["zone", "area"], census=census)
    assert len(sae.prepare("y ~ C(zone)", sample, area=["zone", "area"], census=census).coefs) == 3


def test_a_sampled_area_that_the_census_lacks_is_named_before_its_keys():
    with pytest.raises(sae.DataError, match="has areas that the census table lacks: 4[.]"):
        prepared(SAMPLE, CENSUS[CENSUS["area"] != 4], unit="id")


@pytest.mark.parametrize("gap", [np.nan, np.inf])
@COVARIATES_ASIDE
def test_a_row_with_no_weight_can_be_dropped(gap):
    sample = SAMPLE.assign(w=SAMPLE["x"].mask(SAMPLE.index == 9, gap) + 1)
    with pytest.warns(sae.DataWarning, match="Dropped 1 incomplete row.*'w'.*row 9"):
        data = prepared(sample, CENSUS, weights="w", missing="drop")
    assert_same_data(data, prepared(sample.drop(9), CENSUS))
    assert data._survey.units.weight.tolist() == sample["w"].drop(9).tolist()


def test_an_area_twice_in_the_means_is_pointed_to_a_list_of_columns():
    means = CENSUS.groupby(["tenure", "area"], as_index=False)["x"].mean()
    with pytest.raises(sae.DataError, match=r"area=\['province', 'area'\]"):
        sae.prepare("y ~ x", SAMPLE, area="area", means=means)
