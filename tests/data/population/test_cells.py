"""A table of cells is prepared as its rows written out would be."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import pymc_sae as sae
from tests.cells import cells_and_sample, written_out
from tests.support import COVARIATES_ASIDE

pytestmark = COVARIATES_ASIDE
CELLS, SAMPLE = cells_and_sample()


def prepared(cells=CELLS, sample=SAMPLE, formula="yes ~ age + sex", **options):
    options = {"count": "people", **options}
    return sae.prepare(formula, sample, area="area", census=cells, **options)


@given(st.integers(0, 999))
def test_the_areas_have_the_sums_of_the_rows_written_out(seed):
    rng = np.random.default_rng(seed)
    cells = CELLS.assign(
        people=rng.integers(0, 60, len(CELLS)), size=rng.integers(1, 5, len(CELLS))
    )
    options = {"formula": "visits ~ age + sex", "census_weights": "size", "exposure": "months"}
    as_cells = prepared(cells, **options)._survey
    as_rows = prepared(written_out(cells), count=None, **options)._survey
    for name in ("size", "mass", "means", "exposure"):
        assert_allclose(getattr(as_cells.areas, name), getattr(as_rows.areas, name))
    assert_allclose(as_cells.census.sds, as_rows.census.sds, atol=1e-12)


def test_counts_may_be_fractions_and_n_is_their_sum():
    cells = CELLS.assign(people=CELLS["people"] * 1.013)
    data = prepared(cells)
    assert_allclose(sae.direct(data)["N"], cells.groupby("area")["people"].sum())
    assert_allclose(sae.direct(data, by="sex")["N"], cells.groupby("sex")["people"].sum())
    assert f"units in {len(cells)} cells" in repr(data)


def test_an_empty_cell_is_as_good_as_absent_whatever_it_holds():
    empty = pd.DataFrame({"area": [0, 99], "age": [np.nan, 1], "sex": ["other", "f"], "people": 0})
    data = prepared(pd.concat([empty, CELLS], ignore_index=True))
    assert data._survey.digest == prepared()._survey.digest
    assert list(sae.direct(data, by="sex").index) == ["f", "m"]


@pytest.mark.parametrize("wrong", [-1, np.nan, np.inf])
def test_a_count_that_cannot_be_one_is_named(wrong):
    with pytest.raises(sae.DataError, match="'people' .* must be 0 or more.* row 7"):
        prepared(CELLS.assign(people=CELLS["people"].astype(float).mask(CELLS.index == 7, wrong)))


def test_a_sampled_unit_needs_a_cell_even_if_its_count_is_0():
    unit = SAMPLE.iloc[0]
    is_its_cell = (CELLS[["area", "age", "sex"]] == unit[["area", "age", "sex"]]).all(axis=1)
    named = rf"lacks \({unit['area']}, age {unit['age']}, sex {unit['sex']}\)"
    with pytest.raises(sae.DataError, match=named):
        prepared(CELLS[~is_its_cell])
    prepared(CELLS.assign(people=CELLS["people"].mask(is_its_cell, 0)))


def test_a_measured_covariate_of_a_grid_does_not_divide_it_into_cells():
    rng = np.random.default_rng(0)
    grid = CELLS.assign(height=rng.normal(size=len(CELLS)))
    sample = SAMPLE.assign(height=rng.normal(size=len(SAMPLE)))
    assert prepared(grid, sample, "yes ~ height + sex").coefs[1] == "height"


def test_cells_that_are_given_as_units_are_pointed_to_count():
    with pytest.raises(sae.DataError, match="count="):
        prepared(count=None)
    few = SAMPLE.groupby("area").head(5)
    with pytest.warns(sae.DataWarning, match="count= in place of census_weights="):
        prepared(sample=few, count=None, census_weights="people")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"census": CELLS, "count": "people", "unit": "age"}, "unit= or count="),
        ({"means": CELLS, "count": "people"}, "count= goes with census="),
        ({"means": CELLS, "exposure": "months"}, "exposure= goes with census="),
    ],
)
def test_arguments_that_do_not_go_together(options, message):
    with pytest.raises(sae.DataError, match=message):
        sae.prepare("visits ~ age", SAMPLE, area="area", **options)


@pytest.mark.parametrize(
    ("visits", "months", "message"),
    [
        (-1, 1, "negative in 1 row .3.,"),
        (0.5, 1, "not a whole number in 1 row .3.,"),
        (2, 0, "above 0 with an exposure .'months'. of 0 in 1 row .3.,"),
        (0, -1, "'months' .* must be 0 or more.* row 3"),
        (0, np.nan, "'months' has 1 value missing"),
    ],
)
def test_impossible_events_and_exposures_are_named(visits, months, message):
    sample = SAMPLE.astype({"visits": float, "months": float})
    sample.loc[3, ["visits", "months"]] = visits, months
    with pytest.raises(sae.DataError, match=message):
        prepared(sample=sample, formula="visits ~ age", exposure="months")


def test_an_area_needs_some_exposure():
    cells = CELLS.assign(months=CELLS["months"].mask(CELLS["area"] == 2, 0))
    with pytest.raises(sae.DataError, match="0 in every census row of 2"):
        prepared(cells, formula="visits ~ age", exposure="months")
