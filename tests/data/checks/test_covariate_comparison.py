import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st

import pymc_sae as sae
from pymc_sae.data.checks.covariate_ranges import RangeWatch
from tests.diagnostics.faults import changed, prepared, world
from tests.support import corn_data


def test_the_table_has_the_usual_test_of_a_mean():
    sample, census = world()
    row = sae.compare_covariates(prepared(sample, census)).loc["age"]
    gaps = sample["age"] - sample["area"].map(census.groupby("area")["age"].mean())
    assert row["sample"] == pytest.approx(sample["age"].mean())
    assert row["population"] == pytest.approx(census["age"].mean())
    wider = max(census["age"].std(ddof=0) / sample["age"].std(ddof=0), 1)
    assert row["se"] == pytest.approx(gaps.sem() * wider)
    assert (row["population_max"], row["ok"]) == (census["age"].max(), True)


@pytest.mark.parametrize("code", [999, -666666666])
def test_a_code_in_the_census_is_named_with_its_rows(code):
    sample, census = world()
    with pytest.warns(sae.DataWarning, match=rf"'age'.*value {code} in 2 rows \(7, 2500\)"):
        data = prepared(sample, changed(census, "age", [7, 2500], lambda _: code))
    assert not sae.compare_covariates(data).loc["age", "ok"]


def test_a_code_in_a_table_of_means_is_named_with_its_area():
    corn = sae.datasets.corn()
    means = changed(corn.means, "soy_pixels", [0], lambda _: -666666666)
    with pytest.warns(sae.DataWarning, match="'soy_pixels' is -666666666 in the row for 'Cerro"):
        corn_data(corn.sample.iloc[1:], means)


@pytest.mark.parametrize("extra", [{"Iowa": 6810}, {"North": 3400, "South": 3409, "Iowa": 6809}])
def test_a_row_of_totals_is_noticed_by_its_size(extra):
    means = sae.datasets.corn().means
    rows = pd.DataFrame(
        {"county": extra.keys(), "N": extra.values(), "corn_pixels": 300, "soy_pixels": 200}
    )
    with pytest.warns(sae.DataWarning, match="'Iowa'.*row of totals"):
        corn_data(means=pd.concat([means, rows], ignore_index=True))


@given(st.integers(0, 999), st.integers(1, 2000))
def test_what_is_odd_does_not_depend_on_the_chunks(seed, size):
    rng = np.random.default_rng(seed)
    values = rng.permutation(np.r_[rng.normal(size=2000), 99, 99, -77])
    watch = RangeWatch("x", rng.normal(size=30))
    for start in range(0, len(values), max(size, 40)):
        rows = np.arange(len(values))[start : start + max(size, 40)]
        watch.add(values[rows], pd.Index(rows))
    assert sorted(watch.odd_values()) == [-77, 99]
    assert watch.new_values[99] == (2, list(np.flatnonzero(values == 99)))


@pytest.mark.parametrize("family", ["normal", "lognormal", "exponential", "poisson"])
def test_a_long_tail_is_rarely_taken_for_a_code(family):
    rng, alarms = np.random.default_rng(0), 0
    for _ in range(200):
        values = getattr(rng, family)(size=5000).astype(float)
        watch = RangeWatch("x", values[:150])
        watch.add(values, pd.RangeIndex(len(values)))
        alarms += bool(watch.odd_values())
    assert alarms <= 6
